"""Several commands share these flags."""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path

from bondwork._config.settings import ROLES, SETTINGS, Settings

NODE = ("rpc", "fallback-rpc", "escrow", "trust-escrow")
KEY = ("keystore", "password-file", "state-dir")
SENDING = (*KEY, "poll", "replace-after", "max-fee")
AMOUNT_HELP = "such as 0.5ether, 30gwei or, for a token, 12.5tokens; a bare number is in wei"


def add_flag(
    parser: argparse.ArgumentParser,
    name: str,
    read: Callable[[str], object],
    help: str,
    default: object = None,
    metavar: str = "N",
) -> None:
    if default is not None:
        help += f" (default: {f'{default:g}' if isinstance(default, float) else default})"
    parser.add_argument(name, type=read, default=default, metavar=metavar, help=help)


def add_settings(parser: argparse.ArgumentParser, names: Iterable[str], role: bool = False) -> None:
    """Add a flag for each setting named, and `--config`. With `role`, any party's key will do."""
    if role:
        parser.add_argument("--role", choices=ROLES, help="use this role's table of the TOML file")
    group = parser.add_argument_group("settings (also BONDWORK_NAME, or NAME in the TOML file)")
    for name in names:
        setting = SETTINGS[name]
        if setting.metavar:
            action = "append" if setting.many else "store"
            group.add_argument(
                f"--{name}", metavar=setting.metavar, action=action, help=setting.help
            )
        else:
            group.add_argument(f"--{name}", action="store_true", default=None, help=setting.help)
    group.add_argument(
        "--config", metavar="FILE", type=Path, help="the TOML file (default: ./bondwork.toml)"
    )


def settings_from(args: argparse.Namespace, role: str | None = None) -> Settings:
    given = {name: getattr(args, name.replace("-", "_"), None) for name in SETTINGS}
    return Settings(given, role, args.config)


def add_encoding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--encoding",
        metavar="NAME",
        help="the file's code page, such as cp1251, if it is not Unicode or Western European",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def print_json(**fields: object) -> None:
    print(json.dumps({"version": 1, **fields}, indent=2))
