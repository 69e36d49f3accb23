"""The name under which earlier releases pickled a `PipelineModule`'s references."""

from torchia.training.references import References

Lineup = References
