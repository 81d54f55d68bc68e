# The matrix, with beta and gamma, on the image set-up of beta_gamma. It needs no qpth.
model:
  class_path: PictureRecovery
  init_args:
    wavelet: sym16
    levels: 5
    m: 77
    n: 128
    k: 20
    depth: 6
    gamma: 0.1
    beta: 0.4
    learning_rate: 0.25
    matrix_learning_rate: 0.03
data:
  class_path: PictureData
  init_args:
    crop: 128
    batch_size: 1 # A crop is 128 problems.
    steps_per_epoch: 20
    validation_samples: 3
    validation: [chelsea.png, coins.png, rocket.jpg]
trainer:
  max_epochs: 5
  gradient_clip_val: 0.3
  default_root_dir: runs/wavelet_matrix
