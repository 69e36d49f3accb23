# The comparison of complexity, as measured time on the eager path. It differs from run to run.
name: complexity
setting: transmit_antennas
values: [8, 16, 32, 64, 128]
log_x: true
metrics: [time, ee]
draws: 16
chunk_size: 16
output: runs/paper
methods:  # For efficiency on large arrays, singular is the better start of WMMSE.
  - paper
  - {method: chen_lau, label: Chen and Lau, options: {rounds: 30}}
  - {method: trace_quotient, label: trace quotient, options: {rounds: 5}}
  - priced
  - learned
  - {method: wmmse, label: "WMMSE, 30 iterations", options: {rounds: 30, start: singular}}
