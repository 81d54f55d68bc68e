# The matrix and a score, with beta and gamma, on the noisy image set-up of the recipe noisy.
# For Gaussian noise, add --model.noise gaussian.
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
    noise: salt_and_pepper
    score: shared
    score_by_place: true
    learning_rate: 0.12
    matrix_learning_rate: 0.03
data:
  class_path: PictureData
  init_args:
    crop: 128
    smallest_scale: 0.5
    drawings: 0.3
    batch_size: 1 # A crop is 128 problems.
    steps_per_epoch: 50
    validation_samples: 3
    validation: [chelsea.png, coins.png, rocket.jpg]
trainer:
  max_epochs: 3
  gradient_clip_val: 0.3
  default_root_dir: runs/noisy_matrix
