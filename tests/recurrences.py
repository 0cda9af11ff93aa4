"""The papers' models in plain NumPy, written from their equations and independent of
the package.
"""

from types import SimpleNamespace

import numpy as np


def _back(values, n, lag):
    """The value `lag` steps before step n, linear between steps, with a constant
    history.
    """
    whole = int(np.floor(lag + 1e-9))
    part = max(lag - whole, 0)
    return (1 - part) * values[max(n - whole, 0)] + part * values[max(n - whole - 1, 0)]


def _run(start, noise, step):
    paths, steps = next(iter(noise.values())).shape
    x = np.empty((len(start), steps + 1, paths))
    x[:, 0] = np.array(start)[:, None]
    for n in range(steps):
        x[:, n + 1] = step(x, n, *(dW[:, n] for dW in noise.values()))
    return x.transpose(0, 2, 1)


def hiv(parameters, dt, noise):
    p = SimpleNamespace(**parameters)

    def step(x, n, dW):
        S, A, B = x[:, n]
        F, kick = (p.beta1 * A + p.beta2 * B) * S, p.lam * S * A * dW
        return (
            S + (p.Lambda - F - p.mu * S) * dt - kick,
            A + (F + p.eta * (A + B) - (p.delta + p.mu) * A) * dt + kick,
            B + (p.delta * A - (p.sigma + p.kappa + p.mu) * B) * dt,
        )

    return _run((1, 1, 0.5), noise, step)


def hiv_delay(parameters, dt, noise):
    p = SimpleNamespace(**parameters)

    def step(x, n, dW):
        S, L, E = x[:, n]
        F, kick, onset = (
            (p.beta1 * L + p.beta2 * E) * S,
            p.lam * S * L * dW,
            p.delta * _back(x[1], n, p.omega / dt),
        )
        return (
            S + (p.r0 - F - p.mu * S) * dt - kick,
            L + (F + p.eta * (L + E) - onset - p.mu * L) * dt + kick,
            E + (onset - (p.kappa + p.sigma + p.mu) * E) * dt,
        )

    return _run((1, 1, 0.5), noise, step)


def sirs(parameters, dt, noise):
    p = SimpleNamespace(**parameters)
    lags = np.append(np.arange(0, p.h / dt - 1e-9), p.h / dt)

    def step(x, n, dW):
        S, I, R = x[:, n]
        G = x[1, : n + 1] / (1 + x[1, : n + 1])
        J = np.trapezoid([_back(G, n, lag) for lag in lags], lags * dt, axis=0) / p.h
        kick = p.sigma * S * I * J * dW
        return (
            S + (p.Lambda - p.mu1 * S - p.beta * S * J + p.nu * R) * dt - kick,
            I + (p.beta * S * J - (p.mu2 + p.gamma) * I) * dt + kick,
            R + (p.gamma * I - (p.mu3 + p.nu) * R) * dt,
        )

    return _run((15, 8, 0), noise, step)


def svir(parameters, dt, noise, scheme="euler", theta=0.0):
    """Euler, or equations (30) and (32) of Alkhazzan et al."""
    p, v = SimpleNamespace(**parameters), 1 - np.exp(-dt)

    def f1(S, I):
        return p.beta1 / (1 + p.lambda1 * S + p.lambda2 * I + p.lambda3 * S * I)

    def f2(V, I):
        return p.beta2 / (1 + p.eta1 * V + p.eta2 * I + p.eta3 * V * I)

    def step(x, n, w1, w2, w3):
        S, V, I = x[:, n]
        old_I, old_V = (
            theta * _back(values, n, tau / dt - 1)
            + (1 - theta) * _back(values, n, tau / dt)
            for values, tau in ((x[2], p.tau1), (x[1], p.tau2))
        )
        into_S, into_V = (
            p.mu + p.gamma1 * np.exp(-p.mu * p.tau1) * old_I,
            p.gamma2 * np.exp(-p.mu * p.tau2) * old_V,
        )
        if scheme == "nsfd":
            S1 = (S + into_S * v + p.sigma1 * S * w1) / (
                1 + (p.alpha + p.mu + f1(S, I) * I) * v
            )
            V1 = (V + (p.alpha * S1 + into_V) * v + p.sigma2 * V * w2) / (
                1 + (p.gamma2 + p.mu + f2(V, I) * I) * v
            )
            return (
                S1,
                V1,
                I
                * (1 + (f1(S1, I) * S1 + f2(V1, I) * V1) * v + p.sigma3 * w3)
                / (1 + (p.gamma1 + p.mu) * v),
            )

        def kick(sigma, w):
            return sigma * w + (sigma**2 / 2 * (w**2 - dt) if scheme == "sstm" else 0)

        S1 = (
            S
            + (into_S - (p.mu + p.alpha) * S - f1(S, I) * S * I) * dt
            + S * kick(p.sigma1, w1)
        )
        seen_S = S1 if scheme == "sstm" else S
        V1 = (
            V
            + (p.alpha * seen_S - (p.mu + p.gamma2) * V + into_V - f2(V, I) * V * I)
            * dt
            + V * kick(p.sigma2, w2)
        )
        seen_V = V1 if scheme == "sstm" else V
        rate = f1(seen_S, I) * seen_S + f2(seen_V, I) * seen_V - p.mu - p.gamma1
        return S1, V1, I + rate * I * dt + I * kick(p.sigma3, w3)

    return _run((0.3, 0.3, 0.2), noise, step)


def kalman(k, tau, sigma, error, dt, steps, values):
    """The exact log-likelihood of y = x + N(0, error^2) under Euler's dx = -k x(t -
    tau) dt + sigma dW, history 1.
    """
    whole, part = int(tau // dt), tau / dt % 1
    size = whole + 2
    move = np.eye(size, k=-1)
    move[0, [0, whole, whole + 1]] += [1, -k * dt * (1 - part), -k * dt * part]
    mean, cov, total = np.ones(size), np.zeros((size, size)), 0.0
    for gap, y in zip(np.diff(steps, prepend=0), values, strict=True):
        for _ in range(gap):
            mean, cov = move @ mean, move @ cov @ move.T
            cov[0, 0] += sigma**2 * dt
        if not np.isnan(y):
            spread, miss = cov[0, 0] + error**2, y - mean[0]
            total -= (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
            mean, cov = (
                mean + cov[0] * miss / spread,
                cov - np.outer(cov[0], cov[0]) / spread,
            )
    return total
