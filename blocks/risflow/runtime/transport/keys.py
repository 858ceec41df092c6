"""CURVE keys, kept in ZeroMQ's certificate format so that other programs read them too."""

import os
import re
import stat
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from risflow.errors import InputError
from risflow.inputs.text import read_text

PathLike = str | os.PathLike[str]

_MAX_KEY_FILE_BYTES = 2**16
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


@dataclass(frozen=True)
class KeyPair:
    """Both halves in Z85."""

    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class Access:
    """This machine's keys, the public keys that it lets in, and whether it may do without."""

    keys: KeyPair | None = None
    allowed: frozenset[bytes] = frozenset()
    insecure: bool = False


def write_key_pair(name: PathLike) -> tuple[Path, Path]:
    """Make ``NAME.key`` and ``NAME.key_secret``, which only their owner can read. Nothing is replaced."""
    import zmq

    public, secret = (key.decode() for key in zmq.curve_keypair())
    stem = os.path.expanduser(name).removesuffix(".key_secret").removesuffix(".key")
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = {
        Path(f"{stem}.key"): f"# ZeroMQ CURVE public key: hand it to the other side.\n{text}",
        Path(f"{stem}.key_secret"): f'# ZeroMQ CURVE secret key: never share it.\n{text}    secret-key = "{secret}"\n',
    }
    made: list[Path] = []
    try:
        for path, content in files.items():
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                made.append(path)
                file.write(content)
    except OSError as error:
        for each in made:
            each.unlink()
        raise InputError(f"{path}: cannot make it: {error.strerror}") from None
    return made[0], made[1]


def _read_key(path: PathLike, half: str, hint: str) -> bytes:
    from zmq.utils import z85

    text = read_text(path, limit_bytes=_MAX_KEY_FILE_BYTES)
    found = re.search(rf"""^\s*{half}-key\s*=\s*["']({_Z85_KEY})["']""", text, re.MULTILINE)
    if found is None:
        raise InputError(f"{path}: there is no {half} key in it; {hint}")
    try:
        z85.decode(found[1].encode())
    except Exception:
        raise InputError(f"{path}: its {half} key is damaged") from None
    return found[1].encode()


def read_public_key(path: PathLike) -> bytes:
    """The key in a ``.key`` file."""
    return _read_key(os.path.expanduser(path), "public", "give a .key file from `risflow keygen`")


def read_key_pair(path: PathLike) -> KeyPair:
    """The keys in a ``.key_secret`` file, which has to be private."""
    import zmq

    path = os.path.expanduser(path)
    secret = _read_key(path, "secret", "give the .key_secret file from `risflow keygen`")
    if os.stat(path).st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        raise InputError(f"{path}: other users have access to this secret key; use chmod 600 on it")
    return KeyPair(zmq.curve_public(secret), secret)


def read_access(key: PathLike | None, allow: Iterable[PathLike], insecure: bool) -> Access:
    """``allow`` names ``.key`` files, or directories of them."""
    allowed: set[bytes] = set()
    for name in [allow] if isinstance(allow, str | os.PathLike) else allow:
        path = Path(name).expanduser()
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"--allow {name}: there is no .key file in this directory")
        allowed.update(map(read_public_key, files))
    if allowed and key is None:
        raise InputError("--allow needs --key, this machine's own secret key; `risflow keygen` makes one")
    return Access(None if key is None else read_key_pair(key), frozenset(allowed), insecure)
