# The classifier behind average.labels and average.fibrillation. The run's weights.npz is the file that the package ships.
# torchfrechet fit --config configs/classifier_shipped.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/classifier_shipped
  max_epochs: 13
  limit_val_batches: 0  # every patient trains: experiments/classifier.py cross-validates
  log_every_n_steps: 10
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: classifier_shipped}
model:
  class_path: torchfrechet.lightning.BeatClassifier
  init_args:
    inputs: features
    registration: true
    learning_rate: 0.006
data:
  class_path: torchfrechet.lightning.LabelledBeats
  init_args:
    folder: null  # TORCHFRECHET_DATA, with mitdb and svdb in it
    batch_size: 48
    validation: []
    test: []
    # MIT-BIH's DS1 and DS2, and half of the Supraventricular Arrhythmia Database
    train: [
      101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230,
      100, 103, 105, 111, 113, 117, 121, 123, 200, 202, 210, 212, 213, 214, 219, 221, 222, 228, 231, 232, 233, 234,
      svdb/800, svdb/802, svdb/804, svdb/806, svdb/808, svdb/810, svdb/812, svdb/821, svdb/823, svdb/825, svdb/827,
      svdb/829, svdb/841, svdb/843, svdb/845, svdb/847, svdb/849, svdb/851, svdb/853, svdb/855, svdb/857, svdb/859,
      svdb/861, svdb/863, svdb/865, svdb/867, svdb/869, svdb/871, svdb/873, svdb/875, svdb/877, svdb/879, svdb/881,
      svdb/883, svdb/885, svdb/887, svdb/889, svdb/891, svdb/893
    ]
