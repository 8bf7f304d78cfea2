# Average every record of a folder.
# torchfrechet predict --config configs/database.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/database
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: database}
model:
  class_path: torchfrechet.lightning.RecordAverager
data:
  class_path: torchfrechet.lightning.RecordFolder
  init_args:
    folder: null  # TORCHFRECHET_DATA, or its subfolder mitdb
    out: out
    records_per_batch: 4
