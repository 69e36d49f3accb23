# Three ways to know the next slot of your own recording, with and without aligning its packets:
#   torchia sweep configs/networks/recording.yaml --file drive.npy --axes time freq user tx
name: recording
setting: horizon
values: [1, 2, 4]
panel_setting: align
panel_values: [0, 1]
objective: rate
metrics: [rate]
slots: 16
pilot_power_dbm: 120  # A recording has its own noise, so next to none is added.
relative_to: last pilots
output: runs/networks
methods:
  - {method: priced, label: ChannelTracker, front_end: ChannelTracker}
  - {method: priced, label: LinearPredictor, front_end: LinearPredictor}
  - {method: priced, label: last pilots, front_end: LastPilots, reference: true}
