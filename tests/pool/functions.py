"""The tests of pools send these, so this module does not import pytest."""

import random
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

SCALE = None


class TooBig(ValueError):
    pass


@dataclass
class Box:
    size: int

    def times(self, factor):
        return Box(self.size * factor)


class Guarded:
    """Only `pickle` can copy it."""

    def __init__(self, number):
        self.number = number

    def __getstate__(self):
        return str(self.number)

    def __setstate__(self, text):
        self.number = int(text)

    def __call__(self, more):
        return self.number + more


def add(first, second=0, *more, times=1):
    return (first + second + sum(more)) * times


def apply(function, *args, **keywords):
    return function(*args, **keywords)


def are_same(first, second):
    return first is second


def below_five(number):
    if number >= 5:
        raise TooBig(number)
    return number


@cache
def cube(number):
    return number**3


def draw():
    return random.random()


def look_up(table, index):
    return table[index]


def set_scale(scale):
    global SCALE
    SCALE = scale


def scaled(number):
    return SCALE * number


def typo(number):
    return number.real_part


def largest(less):
    return sys.maxsize - less


def noted(number):
    print("at", number)
    Path("note").write_text(Path("prefix").read_text() + str(number))
    return number


OPTIONS = {}


def shifted(number):
    return scaled(number) + OPTIONS["shift"]
