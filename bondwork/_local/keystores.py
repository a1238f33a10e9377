import json
import os
from pathlib import Path

from eth_account import Account
from eth_account.signers.local import LocalAccount


def save_keystore(path: Path, account: LocalAccount) -> None:
    """Save a throwaway key with an empty password, in a new file that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Few rounds: with no password to protect, they would only slow every command.
    keystore = Account.encrypt(account.key, "", kdf="pbkdf2", iterations=1024)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(keystore, file)
