"""The scaled forward-backward pass of a plain hidden Markov model, for quick rough fits."""

import numpy as np

from pymc_hsmm.kernels.support.jit import compiled


@compiled
def forward_backward(
    staying: np.ndarray, entering: np.ndarray, moves: np.ndarray, opens: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Take positive (state, time) likelihoods of a step inside a stay, and of its first one.

    `opens` marks the first step of each sequence, whose state is uniform. Returns the likelihood of
    each step given those before; the filtered probabilities; the smoothed ones as (2, state, time),
    of staying and of entering; and the expected number of each of the `moves`.
    """
    n_states, n_steps = staying.shape
    if entering.shape != staying.shape or opens.size != n_steps or moves.size != n_states**2:
        raise ValueError("The arrays of a hidden Markov model disagree in shape.")
    filtered, scale = np.empty((n_states, n_steps)), np.zeros(n_steps)
    for t in range(n_steps):
        for k in range(n_states):
            chance = entering[k, t] / n_states
            if t > 0 and not opens[t]:
                chance = 0.0
                for j in range(n_states):
                    seen = staying[k, t] if j == k else entering[k, t]
                    chance += filtered[j, t - 1] * moves[j, k] * seen
            filtered[k, t] = chance
            scale[t] += chance
        for k in range(n_states):
            filtered[k, t] /= scale[t]
    smoothed, counts = np.zeros((2, n_states, n_steps)), np.zeros((n_states, n_states))
    later, earlier = np.ones(n_states), np.ones(n_states)
    for t in range(n_steps - 1, -1, -1):
        for j in range(n_states):
            earlier[j] = 0.0
            if t == 0 or opens[t]:
                smoothed[1, j, t], earlier[j] = filtered[j, t] * later[j], 1.0
                continue
            for k in range(n_states):
                seen = staying[k, t] if j == k else entering[k, t]
                onward = moves[j, k] * seen * later[k] / scale[t]
                earlier[j] += onward
                smoothed[int(j != k), k, t] += filtered[j, t - 1] * onward
                counts[j, k] += filtered[j, t - 1] * onward
        later, earlier = earlier, later
    return scale, filtered, smoothed, counts
