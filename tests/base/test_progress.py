import io
import time

from pdfsym._base.tasks import blocks


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_only_the_outermost_loop_shows_a_bar_and_only_on_a_terminal(monkeypatch):
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr("sys.stderr", stream)
        for _ in blocks(2, 1, "outer", "files"):
            for _ in blocks(2, 1, "inner", "rows"):
                time.sleep(0.3)  # a bar waits half a second before it appears
        assert ("outer" in stream.getvalue(), "inner" in stream.getvalue()) == (shown, False)
