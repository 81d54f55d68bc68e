# Beta, gamma and a score for your own matrix and signals, one signal to a row:
#   dtam-train fit --config arrays --model.matrix A.npy --model.k 20 --data.x x.npy
# Add --data.y y.npy if you have their measurements.
model:
  class_path: ArrayRecovery
  init_args:
    depth: 6
    gamma: 0.7
    snr: 40 # Of the measurements that are made where data.y is not given.
    score: shared
    score_by_place: true
    learning_rate: 0.05
data:
  class_path: ArrayData
  init_args:
    batch_size: 16
    steps_per_epoch: 100
    validation_samples: 256
trainer:
  max_epochs: 3
  log_every_n_steps: 10
  default_root_dir: runs/arrays
