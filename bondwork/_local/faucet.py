"""Give out coins for throwaway keys, from a development node's first unlocked account."""

from collections.abc import Mapping

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._chain.node import Node, RpcError

ETHER = 10**18
_WAIT_SECONDS = 700


def give(node: Node, gifts: Mapping[str, int]) -> None:
    try:
        giver = str(node.request("eth_accounts")[0])
    except (RpcError, IndexError, TypeError):
        raise BondworkError(
            f"the node at {node.name} has no unlocked account to pay from"
        ) from None
    if (short := sum(gifts.values()) - node.coins(giver)) >= 0:
        raise BondworkError(f"the node's first account is {short // ETHER + 1} ether short")
    sent = [
        node.request("eth_sendTransaction", {"from": giver, "to": address, "value": hex(amount)})
        for address, amount in gifts.items()
    ]
    give_up = clock.monotonic() + _WAIT_SECONDS
    for transaction in sent:
        while not (receipt := node.request("eth_getTransactionReceipt", transaction)):
            if clock.monotonic() > give_up:
                raise BondworkError(f"the node at {node.name} is not mining")
            clock.sleep(0.05)
        node.last_write.note(int(receipt["blockNumber"], 16))
