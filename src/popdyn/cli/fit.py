"""popdyn fit"""

from pathlib import Path
from typing import Annotated

from typer import Option

from popdyn.cli.options import Data, ModelName, Out, Overwrite, Rates, Seed, Settings, Variant, model_from
from popdyn.data.staging import make_folder
from popdyn.errors import InputError


def fit(
    model: ModelName,
    out: Out,
    data: Data = None,
    variant: Variant = None,
    rate: Rates = None,
    settings: Settings = None,
    method: Annotated[
        str | None, Option(help="nuts (default on CPU), hmc (default on CUDA), svi, map or mle.")
    ] = None,
    device: Annotated[str, Option(help="cpu, cuda, cuda:1, ...")] = "cpu",
    chains: Annotated[int | None, Option(help="How many chains.")] = None,
    draws: Annotated[int | None, Option(help="Draws in each chain; by default, until they converge.")] = None,
    warmup: Annotated[int | None, Option(help="Warm-up iterations in each chain.")] = None,
    seed: Seed = None,
    cores: Annotated[int | None, Option(help="The most cores to use; by default all.")] = None,
    target_accept: Annotated[float | None, Option(help="Higher gives fewer divergences.")] = None,
    guide: Annotated[str | None, Option(help="For svi: mean-field, low-rank (default) or full-rank.")] = None,
    start: Annotated[
        Path | None, Option(metavar="DIR", help="An earlier fit, such as by svi, to start from.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model, analyse it, and write the results to a folder."""
    if (out / "fit.nc").exists() and not overwrite:
        raise InputError(f"{out} holds a fit already. Choose another folder, or add --overwrite.")

    from popdyn.fit import load_fit
    from popdyn.report.results import check_folder, write_results

    if not overwrite:
        check_folder(out)
    built = model_from(model, data, variant, rate, settings)
    earlier, is_new = load_fit(start) if start else None, not out.exists()
    make_folder(out)  # find out now, and not after the fit, that it cannot be written
    if is_new:
        out.rmdir()
    fitted = built.fit(
        method,
        device=device,
        chains=chains,
        draws=draws,
        warmup=warmup,
        seed=seed,
        cores=cores,
        target_accept=target_accept,
        guide=guide,
        start=earlier,
    )
    print(fitted, flush=True)
    write_results(fitted, out)
    print(f"\nWritten to {out}")
