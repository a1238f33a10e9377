"""Read accounts' addresses as people write them."""

from eth_utils.address import is_address, is_checksum_formatted_address, to_checksum_address

from bondwork._base.errors import BondworkError


def checked_address(text: str, what: str) -> str:
    """The message leaves the text out, since it may be a private key in the wrong place."""
    text = text.strip()
    if not is_address(text.lower()):
        raise BondworkError(f"{what} is not an address: 0x and 40 hex digits")
    address = to_checksum_address(text.lower())
    if is_checksum_formatted_address(text) and text[-40:] != address[2:]:
        raise BondworkError(f"{what} has a typing error: its capitals fail the checksum")
    return address
