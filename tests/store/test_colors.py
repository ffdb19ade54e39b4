import pytest
from matplotlib.colors import rgb_to_hsv, to_rgb

from stmn._store.colors import category_colors, colors_entry


@pytest.mark.parametrize("count", [1, 20, 21, 500])
def test_categories_have_distinct_colours_that_more_categories_leave_alone(count):
    assert len(set(category_colors(count))) == count
    assert category_colors(count + 5)[:count] == category_colors(count)


def test_new_categories_avoid_the_colours_that_are_kept():
    first, second, third = category_colors(3)
    assert list(colors_entry("layer", "abc", keep={"c": first})["layer_colors"]) == [second, third, first]


def test_the_first_eleven_colors_have_one_green():
    hues = 360 * rgb_to_hsv([to_rgb(color) for color in category_colors(11)])[:, 0]
    assert ((hues > 90) & (hues < 185)).sum() == 1
