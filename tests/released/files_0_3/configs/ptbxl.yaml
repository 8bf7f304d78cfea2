# PTB-XL's five diagnostic superclasses, on its official folds. Validate and test take --ckpt_path.
# torchfrechet fit --config configs/ptbxl.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/ptbxl
  max_epochs: 20
  check_val_every_n_epoch: 5
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: ptbxl}
model:
  class_path: torchfrechet.lightning.DiagnosisClassifier
  init_args:
    inputs: mean+features  # or raw, median, mean
data:
  class_path: torchfrechet.lightning.DiagnosedRecords
  init_args:
    folder: null  # TORCHFRECHET_DATA, or the folder in it that holds ptbxl_database.csv
    fs: 100
    cache: runs/ptbxl/cache
