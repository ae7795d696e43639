"""``lti train`` and ``lti evaluate``, which take Hydra overrides."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from lti.cli.console import plain, progress_shown, say
from lti.cli.flags import Force

Overrides = Annotated[list[str] | None, Argument(metavar="[KEY=VALUE]...", help="Hydra overrides.")]
Multirun = Annotated[bool, Option("--multirun", "-m", help="Run every combination of KEY=A,B.")]
Show = Annotated[bool, Option("--cfg", help="Print the configuration, and run nothing.")]


def train(overrides: Overrides = None, multirun: Multirun = False, show: Show = False, force: Force = False) -> None:
    """Train a model, as in: lti train experiment=lti minutes=10"""
    for config in _runs("train", overrides, multirun, show):
        from lti.training.run import train as run

        with progress_shown():
            trained = run(config, force)
        if trained is not None and trained.stopped_by:
            say(f"stopped after {trained.steps} steps, and saved in {trained.path.parent}: add resume=true to go on")
            raise Exit(128 + trained.stopped_by)
        if trained is not None:
            scores = ", ".join(f"{name} {value:.4f}" for name, value in trained.scores.items())
            print(plain(f"wrote {trained.path} after {trained.steps} steps: {scores}"))


def evaluate(overrides: Overrides = None, multirun: Multirun = False, show: Show = False, force: Force = False) -> None:
    """Compare methods, as in: lti evaluate methods=[fbp,auto] arcs=[60,120]"""
    for config in _runs("evaluate", overrides, multirun, show):
        from omegaconf import OmegaConf

        from lti.core.loggers import logged_run, logger_of
        from lti.evaluation.compare import compare
        from lti.evaluation.tables import log_outcomes, outcome_files, save_outcomes, table
        from lti.io.outputs import claiming

        folder, logger, outcomes = Path(config.output), logger_of(config), []
        plain_config: Any = OmegaConf.to_container(config)
        scores = plain_config["columns"]
        scores = [scores] if isinstance(scores, str) else scores
        with claiming(outcome_files(folder), force=force) as claim, progress_shown():
            claim.check()
            for outcome in compare(plain_config):
                outcomes.append(outcome)
                save_outcomes(outcomes, folder, scores)
        for name in sorted(set(scores or ()) - {key for outcome in outcomes for row in outcome.rows for key in row}):
            say(f"warning: no row has the score {name}. scores.csv has all the names.")
        print("\n".join(map(plain, table(outcomes, scores).splitlines())))
        print(plain(f"wrote {', '.join(path.name for path, _ in outcome_files(folder))} in {folder}"))
        if logger:
            with logged_run(logger, config):
                log_outcomes(logger, outcomes, folder)


def _runs(name: str, overrides: list[str] | None, multirun: bool, show: bool) -> Iterator[Any]:
    from omegaconf import OmegaConf

    from lti.core.configuration import compose_runs

    for chosen, config in compose_runs(name, overrides or [], multirun):
        if multirun:
            say(f"{config.output}: {' '.join(chosen)}")
        if show:
            print(OmegaConf.to_yaml(config))
        else:
            yield config
