# A beat classifier without the registration layer. Test and predict take --ckpt_path.
# torchfrechet fit --config configs/classifier_plain.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/classifier_plain
  max_epochs: 15
  check_val_every_n_epoch: 5
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: classifier_plain}
model:
  class_path: torchfrechet.lightning.BeatClassifier
  init_args:
    registration: false
data:
  class_path: torchfrechet.lightning.LabelledBeats
  init_args:
    folder: null  # TORCHFRECHET_DATA
