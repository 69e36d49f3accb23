"""Independent random streams, each named by a few integers."""

import numpy as np
import torch


def generator_for(*key: int) -> torch.Generator:
    """A generator that shares no draws with that of any other key."""
    seed = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    return torch.Generator().manual_seed(int(seed))
