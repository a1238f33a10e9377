"""The known modules are those that Bondwork builds itself: the Python runtimes.

They are compiled whatever the operator's bounds, and are the last to leave the cache.
"""

KNOWN_MODULES = frozenset(
    bytes.fromhex(digest)
    for digest in (
        "e50a9edc7fb1e506bbd5a4d651d7baaf0c94a73eed1f5b1672dad5b15b8dc58e",  # python
        "b01c2489db0ba6e8a409d82d47fd8bacf984f4e9fad94f2501cc55eae2cd5541",  # python-3.12
        "1a166bbac990c6faa63b51b20a6d13e9133f8e1a1c25f6012634b8a7058660ba",  # python-scientific
    )
)
