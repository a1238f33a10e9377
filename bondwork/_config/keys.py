"""Keys come from an encrypted keystore or the environment. No message here ever quotes one."""

import getpass
import json
import os
import sys
import unicodedata
from pathlib import Path

from eth_account import Account
from eth_account.signers.local import LocalAccount

from bondwork._base.errors import BondworkError
from bondwork._config.settings import Settings
from bondwork._files.text import read_text

_KEY, _PASSWORD = "BONDWORK_PRIVATE_KEY", "BONDWORK_PASSWORD"
_MAX_FILE = 1 << 16


def load_account(settings: Settings) -> LocalAccount:
    """A keystore named by flag or variable comes first, then the variable key, then the file's."""
    key = os.environ.get(_KEY, "").strip()
    if key and not Settings.keystore.is_explicit(settings):
        return account_from_key(key, _KEY)
    keystore = settings.keystore
    if keystore is None:
        raise BondworkError(
            f"no key: give --keystore FILE, or set {_KEY}. For a local market, run `bondwork up`"
            " in this folder and wait until it is ready"
        )
    return _unlock(keystore, settings.password_file)


def account_from_key(key: str | bytes, place: str) -> LocalAccount:
    try:
        account: LocalAccount = Account.from_key(key)
    except Exception:  # Its own messages may quote the key.
        raise BondworkError(f"{place} is not a private key: 64 hex digits") from None
    return account


def save_keystore(path: Path, account: LocalAccount) -> None:
    """Save a throwaway key with an empty password, in a new file that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Few rounds: with no password to protect, they would only slow every command.
    keystore = Account.encrypt(account.key, "", kdf="pbkdf2", iterations=1024)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(keystore, file)


def _unlock(path: Path, password_file: Path | None) -> LocalAccount:
    if not path.is_file() and len(path.name.removeprefix("0x")) == 64:
        raise BondworkError(f"--keystore takes a file: put a private key in {_KEY}")
    try:
        keystore = json.loads(read_text(path, max_bytes=_MAX_FILE))
        keystore = {name.lower(): value for name, value in keystore.items()}
        keystore["crypto"]["mac"]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise BondworkError(f"{path} is not a keystore file") from None
    password = os.environ.get(_PASSWORD)
    if password_file:
        password = read_text(password_file, max_bytes=_MAX_FILE).partition("\n")[0]
    # A local chain's keys have an empty password, whatever is set for others.
    key = (password and _decrypt(path, keystore, password)) or _decrypt(path, keystore, "")
    if key is None and password is None:
        if not sys.stdin or not sys.stdin.isatty():
            raise BondworkError(f"{path} needs a password: give --password-file or set {_PASSWORD}")
        key = _decrypt(path, keystore, getpass.getpass(f"Password for {path}: "))
    if key is None:
        raise BondworkError(f"the password does not unlock {path}")
    # Early geth left out a key's leading zeros, and some wallets put a sign byte before it.
    return account_from_key(key.lstrip(b"\0").rjust(32, b"\0"), str(path))


def _decrypt(path: Path, keystore: dict[str, object], password: str) -> bytes | None:
    # geth takes a password as it was typed, which differs by system, and ethers normalises it.
    forms = (unicodedata.normalize(form, password) for form in ("NFKC", "NFC", "NFD"))
    for form in dict.fromkeys((password, *forms, password.strip())):
        typed = form.encode(errors="surrogateescape")
        try:
            return bytes(Account.decrypt(keystore, typed))  # type: ignore[arg-type]
        except Exception as error:  # A damaged file raises whatever its first bad field does.
            if "MAC mismatch" not in str(error):
                problem = "is a damaged keystore, or of an unknown version"
                raise BondworkError(f"{path} {problem}") from None
    return None
