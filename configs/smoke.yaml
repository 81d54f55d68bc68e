# A few seconds of training on small crops, to check an installation.
model:
  class_path: PictureRecovery
  init_args:
    wavelet: db2
    levels: 2
    m: 20
    n: 32
    k: 8
    depth: 3
    learning_rate: 0.3
data:
  class_path: PictureData
  init_args:
    crop: 32
    batch_size: 2
    steps_per_epoch: 5
    validation_samples: 6
trainer:
  max_epochs: 3
  default_root_dir: runs/smoke
