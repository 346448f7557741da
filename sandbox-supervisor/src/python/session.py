"""A Python session: runs one piece of code after another in the same namespace.

Descriptor 3 leads to the supervisor. We say "ready"; then, for each request, "started" and one
line of JSON. Output goes to the real stdout and stderr, so that subprocesses' output comes too.
"""

import sys

if sys.version_info < (3, 9):  # noqa: UP036
    sys.exit(f"this is Python {sys.version.split()[0]}")

# A json.py in the workspace must not stand in for ours.
search_path, sys.path = sys.path, [folder for folder in sys.path if folder]

import ast  # noqa: E402
import base64  # noqa: E402
import contextlib  # noqa: E402
import io  # noqa: E402
import json  # noqa: E402
import linecache  # noqa: E402
import os  # noqa: E402
import signal  # noqa: E402
import traceback  # noqa: E402
from importlib.machinery import ModuleSpec, PathFinder  # noqa: E402
from types import ModuleType  # noqa: E402
from typing import Any, Optional  # noqa: E402

sys.path = search_path

CONTROL = 3
MAX_VALUE_CHARS = 64 << 10
MAX_IMAGES = 16
MAX_IMAGE_BYTES = 4 << 20
PYPLOT = "matplotlib.pyplot"


class Session:
    def __init__(self) -> None:
        self.namespace = vars(sys.modules["__main__"])
        self.pid = os.getpid()
        self.calls = 0
        self.interruptible = False
        self.images: list[bytes] = []
        self.truncated = False

    def serve(self) -> None:
        os.set_inheritable(CONTROL, False)
        signal.signal(signal.SIGINT, self.interrupt)
        sys.meta_path.insert(0, self)
        with open(CONTROL, "rb") as requests, open(CONTROL, "wb", closefd=False) as self.replies:
            requests.readline()
            self.say("ready")
            while header := requests.readline():
                source = requests.read(int(header.split()[0])).decode()
                self.say(json.dumps(self.call(source)))

    def say(self, line: str) -> None:
        self.replies.write(line.encode() + b"\n")
        self.replies.flush()

    def interrupt(self, *_: object) -> None:
        # One that comes a moment too late must not end the session.
        if self.interruptible:
            raise KeyboardInterrupt

    def call(self, source: str) -> dict[str, object]:
        self.images, self.truncated = [], False
        exit_code, value = 0, None
        try:
            try:
                self.interruptible = True
                self.say("started")
                value = self.describe(self.evaluate(source))
                self.show()
            finally:
                self.interruptible = False
        except BaseException as error:
            exit_code = report(error)
            self.close_figures()
        for stream in sys.stdout, sys.stderr:
            with contextlib.suppress(Exception):
                stream.flush()
        if os.getpid() != self.pid:
            os._exit(exit_code)  # The code forked, and this is its child.
        images = [base64.b64encode(image).decode() for image in self.images]
        return dict(exit_code=exit_code, value=value, images=images, truncated=self.truncated)

    def evaluate(self, source: str) -> object:
        self.calls += 1
        name = f"<call {self.calls}>"
        linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
        tree = compile(source, name, "exec", ast.PyCF_ONLY_AST)
        assert isinstance(tree, ast.Module)
        last = tree.body[-1] if tree.body else None
        if not isinstance(last, ast.Expr):
            exec(compile(tree, name, "exec"), self.namespace)
            return None
        tree.body.pop()
        expression = compile(ast.Expression(last.value), name, "eval")
        exec(compile(tree, name, "exec"), self.namespace)
        return eval(expression, self.namespace)

    def describe(self, value: object) -> Optional[str]:
        if value is None:
            return None
        figure = getattr(sys.modules.get("matplotlib.figure"), "Figure", None)
        # pyplot's own figures are drawn with the rest of them.
        if figure and isinstance(value, figure) and value.canvas.manager is None:
            self.draw(value)
        text = repr(value)
        self.truncated |= len(text) > MAX_VALUE_CHARS
        return text[:MAX_VALUE_CHARS].encode(errors="backslashreplace").decode()

    def show(self, *_: object, **__: object) -> None:
        """Takes the place of pyplot.show, and also runs at the end of each call."""
        if pyplot := sys.modules.get(PYPLOT):
            for number in pyplot.get_fignums():
                self.draw(pyplot.figure(number))
            self.close_figures()

    def close_figures(self) -> None:
        with contextlib.suppress(Exception):
            sys.modules[PYPLOT].close("all")

    def draw(self, figure: Any) -> None:
        png = io.BytesIO()
        if len(self.images) < MAX_IMAGES:
            figure.savefig(png, format="png", bbox_inches="tight")
        if 0 < png.tell() <= MAX_IMAGE_BYTES - sum(map(len, self.images)):
            self.images.append(png.getvalue())
        else:
            self.truncated = True

    def find_spec(self, name: str, path: Any, target: object = None) -> Optional[ModuleSpec]:
        """Replaces pyplot.show on import. MPLBACKEND would leak into subprocesses."""
        spec = PathFinder.find_spec(name, path) if name == PYPLOT else None
        if spec and spec.loader:
            load = spec.loader.exec_module

            def load_and_replace(module: ModuleType) -> None:
                load(module)
                # A plain function, since pyplot sets attributes on it.
                vars(module)["show"] = lambda *_, **__: self.show()

            spec.loader.exec_module = load_and_replace  # type: ignore[method-assign]
        return spec


def report(error: BaseException) -> int:
    """Prints what the interpreter would, without our frames, and gives its exit code."""
    if isinstance(error, SystemExit):
        if error.code is None or isinstance(error.code, int):
            return (error.code or 0) & 0xFF
        text = f"{error.code}\n"
    else:
        summary = traceback.TracebackException.from_exception(error)
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        theirs = [frame.f_globals is not globals() for frame in frames]
        summary.stack[:] = [entry for entry, kept in zip(summary.stack, theirs) if kept]
        text = "".join(summary.format())
    with contextlib.suppress(Exception):
        sys.stderr.write(text)
    return 1


Session().serve()
