import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def _renders_and_leaves_the_style_alone():
    plt.switch_backend("agg")
    before = dict(plt.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert dict(plt.rcParams) == before
