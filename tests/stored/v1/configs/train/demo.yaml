# The brief training of `torchia demo`: three rounds, on the paper's network.
model:
  rounds: 3
  learning_rate: 0.04
  decay_steps: 300
  reference_rounds: 200
data:
  steps_per_epoch: 50
  tasks:
    - max_power_dbm: [26, 46]
trainer:
  max_epochs: 6
