"""Real text and a small real embedding model, both to be had with no download."""

import importlib
import inspect
from pathlib import Path

import wordllama

MODULES = """
argparse asyncio base64 bisect calendar cmath codecs collections configparser contextlib csv
datetime decimal difflib email.utils fnmatch fractions ftplib functools glob gzip hashlib heapq
http.client imaplib inspect io ipaddress itertools json logging mailbox math mimetypes operator os
os.path pathlib pickle platform pprint queue random re secrets shlex shutil smtplib socket
statistics string struct subprocess sys tarfile tempfile textwrap threading time tokenize
traceback typing unicodedata unittest urllib.parse urllib.request uuid warnings wave weakref
xml.dom.minidom zipfile zlib
"""


def docstrings() -> dict[str, str]:
    """The first paragraph that Python's standard library has on each function, class and method."""
    found = {}
    for module in map(importlib.import_module, MODULES.split()):
        for name, member in inspect.getmembers(module, callable):
            methods = vars(member).items() if inspect.isclass(member) else ()
            for path, each in [
                (name, member),
                *((f"{name}.{key}", value) for key, value in methods),
            ]:
                if callable(each) and each.__doc__ and "._" not in f".{path}":
                    summary = " ".join(str(each.__doc__).strip().split("\n\n")[0].split())
                    found.setdefault(summary, f"{module.__name__}.{path}")
    return {name: summary for summary, name in found.items() if summary}


def load_model() -> wordllama.WordLlamaInference:
    """The 256-dimensional model inside the wordllama package."""
    return wordllama.WordLlama.load(
        cache_dir=Path(wordllama.__file__).parent, disable_download=True
    )
