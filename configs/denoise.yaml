# The patch denoiser, with its dictionary and its beta and gamma. It starts from cosines; to adapt
# the shipped weights, add --model.start shipped.
model:
  class_path: Denoising
  init_args:
    learning_rate: 0.006
data:
  class_path: PictureData
  init_args:
    crop: 60
    colour: true
    smallest_scale: 0.5
    drawings: 0.3
    batch_size: 4
    steps_per_epoch: 500
    validation_samples: 16
    validation: [chelsea.png, clock_motion.png]
trainer:
  max_epochs: 24
  gradient_clip_val: 2.0
  log_every_n_steps: 50
  default_root_dir: runs/denoise
