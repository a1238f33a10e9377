#!/bin/sh
# Build wordcount.wasm with Zig's C compiler. After `pip install ziglang`, run:
#   ZIG="python -m ziglang" ./build.sh
set -eu
cd "$(dirname "$0")"
${ZIG:-zig} cc --target=wasm32-freestanding -nostdlib -Os -s -Wall -Wextra \
    -Wl,-z,stack-size=65536 -o wordcount.wasm wordcount.c
chmod a-x wordcount.wasm
