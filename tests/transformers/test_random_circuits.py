import pytest
import random_circuits


@pytest.mark.parametrize("check", random_circuits.CHECKS, ids=lambda check: check.__name__)
def test_each_tool_is_right_or_says_what_it_left(check):
    for seed in range(30 if check is random_circuits.check_resynthesize else 70):
        try:
            check(seed)
        except AssertionError as error:
            raise AssertionError(f"Seed {seed} fails.") from error
