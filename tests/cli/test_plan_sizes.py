def test_a_plan_too_large_to_simulate_says_what_it_needs(run):
    printed = run("plan spectrum --processor willow_pink --target 1e-3 --size 8 18")
    small, large = printed.split("18 qubits:")
    assert "command" in small and "--project" not in small
    assert "--project" in large and "--size to 8, or to 10 with --noise quiet" in large
