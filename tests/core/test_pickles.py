"""A model or a solver can be sent to another process of the same version."""

import pickle

import diffrax_nsfd as nsfd


def test_a_network_that_has_been_used_and_a_solver():
    network = nsfd.ReactionNetwork("A -> 2 A; (0.5 if t < on else 0.1) * A")
    term, solver = network.term, nsfd.Rodas5P(population_floor=0)
    assert term.vf(2.0, dict(A=1.0), dict(on=1.5))["A"] == 0.1
    copies = pickle.loads(pickle.dumps((network, term, solver)))
    assert copies == (network, term, solver)
    assert copies[1].vf(1.0, dict(A=1.0), dict(on=1.5))["A"] == 0.5
