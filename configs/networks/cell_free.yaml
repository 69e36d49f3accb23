# The same 36 antennas and the same total power, spread over more and more access points.
name: cell_free
setting: access_points
values: [1, 4, 9, 36]
log_x: true
objective: pf
rounds: 30
max_power_dbm: 30
metrics: [rate, pf, percentile_5]
draws: 64
output: runs/networks
scenario:
  class_path: CellFree
  init_args: {users: 12, receive_antennas: 1, transmit_antennas: 36, edge_snr_db: -5}
methods:
  - priced
  - {method: wmmse, label: WMMSE, options: {start: mmse}}
  - {method: mmse, label: multi-cell MMSE, reference: true}
