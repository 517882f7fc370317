import json
import subprocess

import numpy as np

from tests.support.service import COMMAND, environment, published, wait_for

START = 1_700_000_000


def lines(first, last):
    random = np.random.default_rng(first)
    return b"".join(
        json.dumps(
            {
                "symbol": symbol,
                "time": START + n + random.random(),
                "price": round(100 + np.sin(n / 7) + random.normal(0, 0.01), 4),
                "size": 1,
            }
        ).encode()
        + b"\n"
        for n in range(first, last)
        for symbol in "AB"
    )


def test_the_end_of_the_input_stops_the_daemon_after_a_last_fit(tmp_path):
    (config := tmp_path / "tickspill.toml").write_text(
        '[kafka]\ncommit_every = "100ms"\n[durations]\nenabled = false\n'
        '[[lead_lag]]\nsymbols = ["A", "B"]\nmax_lag = "5s"\nevery = "1h"\n'
    )
    where = ["--config", config, "--data-dir", tmp_path, "--listen", "127.0.0.1:0"]
    command, sql = [*COMMAND, "serve", "--stdin", "native", *where], "epoch(window_end)"

    def window_ends():
        return [end - START for (end,) in published(tmp_path, f"SELECT {sql} FROM latest_fits")]

    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment()) as daemon:
        try:
            daemon.stdin.write(lines(0, 4000))
            daemon.stdin.flush()
            attempts = wait_for(lambda: published(tmp_path, "FROM fits"), "a first attempt")
            daemon.stdin.write(lines(4000, 8000))
            daemon.stdin.close()
            assert daemon.wait(240) == 0
        finally:
            daemon.kill()
    assert len(published(tmp_path, "FROM fits")) == len(attempts) + 1
    assert window_ends()[0] > 7900
