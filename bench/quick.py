"""Rerun the README's figures, and the tables behind them."""

from bench import batches, compiling, convergence, fits, large, report, small


def main() -> None:
    large.main()
    batches.main()
    small.main()
    fits.main()
    compiling.against_jaxopt()
    convergence.publish_held_out(convergence.measure_all(convergence.HELD_OUT_PROBLEMS))
    report.headline("machine", report.machine())


if __name__ == "__main__":
    main()
