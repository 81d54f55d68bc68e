# Beta and gamma alone, through qpth, on the paper's image set-up scaled from 1024 pixels to 128:
# five levels of sym16, m = ceil(0.6 n) and k = ceil(m / 4). Needs the [qpth] extra.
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
    backend: reference
    learning_rate: 0.25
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
  default_root_dir: runs/beta_gamma
