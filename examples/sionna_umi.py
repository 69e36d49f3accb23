"""Design a 3GPP UMi drop from Sionna, and score it beside Sionna's RZF. Needs the sionna extra."""

from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.mimo import rzf_precoding_matrix
from sionna.phy.ofdm import ResourceGrid

import torchia

DROPS, USERS, CARRIER = 16, 4, 3.5e9
# Both are for one subcarrier of 30 kHz.
NOISE, BUDGET = torchia.metrics.dbm_to_watts(-120.0), torchia.metrics.dbm_to_watts(10.0)
config.seed, config.device = 0, "cpu"

station = PanelArray(1, 8, "single", "V", "38.901", CARRIER)
handset = PanelArray(1, 1, "single", "V", "omni", CARRIER)
model = UMi(CARRIER, "low", handset, station, "downlink")
model.set_topology(*gen_single_sector_topology(DROPS, USERS, "umi"))
grid = ResourceGrid(num_ofdm_symbols=1, fft_size=12, subcarrier_spacing=30e3)
h = GenerateOFDMChannel(model, grid)(DROPS)  # [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]

csi = torchia.adapters.from_sionna(h, noise_power=NOISE).csi
ours = torchia.Pipeline.priced(BUDGET, objective="rate")(csi).precoder
print("precoders in Sionna's layout:", list(torchia.adapters.to_sionna(ours).shape))

rows = csi.h[..., 0, 0, :] / NOISE**0.5  # [batch, symbol, subcarrier, 1, K, M]
rzf = rzf_precoding_matrix(rows, alpha=USERS / BUDGET).mT[..., None] * (BUDGET / USERS) ** 0.5
for name, precoder in (("Sionna's RZF", rzf), ("torchia", ours)):
    rate = torchia.metrics.rate(csi.h, precoder, NOISE).sum(-1).mean()
    print(f"{name}: {rate:.2f} bit/s/Hz")
