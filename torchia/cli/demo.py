"""Train briefly, then compare torchia's pipelines with multi-cell MMSE and WMMSE."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from torchia import checks
from torchia.cli import train
from torchia.cli.parsing import new_parser, parse
from torchia.experiments import Contender, Sweep, read_results, run_sweep
from torchia.experiments.tables import as_text
from torchia.files import atomic, configs

POWERS_DBM: list[int | float] = [26, 30, 34, 38, 42, 46]


def run(arguments: Sequence[str]) -> None:
    parser = new_parser("demo", __doc__)
    parser.add_argument(
        "--output", default="runs", help="The folder in which the run makes its own."
    )
    parser.add_argument("--epochs", type=int, default=6, help="Epochs of 50 training steps.")
    parser.add_argument("--draws", type=int, default=128, help="Channel draws for each power.")
    settings = parse(parser, arguments)
    comparison = Sweep(
        name="comparison", values=POWERS_DBM, metrics=["ee", "rate"], draws=settings.draws
    )
    checks.require_count(settings.epochs, "epochs")
    folder = atomic.new_folder(Path(settings.output, "demo"))

    print("Training three unrolled rounds on simulated channels (B=3, K=4, N=2, M=8).", flush=True)
    trained = train.train(
        [
            f"--config={configs.shipped('train/demo.yaml')}",
            f"--trainer.default_root_dir={folder / 'training'}",
            f"--trainer.max_epochs={settings.epochs}",
            "--trainer.devices=1",
        ]
    )
    assert trained is not None
    print("Comparing on other draws: designed on the estimate, scored on the truth.", flush=True)
    methods: list[str | Contender] = [
        Contender("paper", "paper, 7 rounds"),
        Contender("priced", "priced, 3 rounds", {"rounds": 3}),
        Contender(
            "learned", "learned just now, 3 rounds", {"weights": str(trained / train.WEIGHTS)}
        ),
        Contender("learned", "learned, shipped, 7 rounds"),
        Contender("mmse", "multi-cell MMSE"),
        Contender("wmmse", "WMMSE, 3 iterations", {"rounds": 3, "start": "mmse"}),
        Contender("wmmse", "WMMSE, 200 iterations", {"rounds": 200, "start": "mmse"}),
    ]
    compared = run_sweep(dataclasses.replace(comparison, methods=methods, output=str(folder)))
    print(as_text(read_results(compared / "results.csv")))
    print(f"\nPlot:   {compared / 'plot.png'}\nCurves: {train.tensorboard_command(folder)}")
