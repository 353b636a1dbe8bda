"""The papers' algorithms as they are printed: one matrix, dense solves, NumPy alone."""

import numpy as np
from numpy.linalg import inv, norm, svd
from scipy.linalg import polar, qr
from scipy.optimize import brentq

RHO, MU = 1.1, 0.1


def soft(x, cut):
    return np.sign(x) * np.maximum(np.abs(x) - cut, 0)


def svt(x, cut):
    u, s, vt = svd(x, full_matrices=False)
    return u * soft(s, cut) @ vt


def two_thirds(a, tau):
    """The minimiser of (x - a)^2 + tau |x|^(2/3), in the paper's hyperbolic form."""
    out, big = np.zeros_like(a), np.abs(a) > 2 / 3 * (3 * tau**3) ** 0.25
    size = np.abs(a[big])
    phi = 2 / 3**0.5 * tau**0.25 * np.sqrt(np.cosh(np.arccosh(27 * size**2 * tau**-1.5 / 16) / 3))
    out[big] = np.sign(a[big]) * ((phi + np.sqrt(2 * size / phi - phi**2)) / 2) ** 3
    return out


def bfmn(f, q, rank, lam, gamma):
    """Algorithm 1. Yields L and S."""
    (m, n), mu, eye = f.shape, MU, np.eye(rank)
    v, low, t, y3 = np.eye(n, rank), f, np.zeros((m, rank)), np.zeros((m, rank))
    s = smooth = y1 = y2 = y4 = np.zeros_like(f)
    while True:
        u = (low @ v + t + (y2 @ v + y3) / mu) @ inv(v.T @ v + eye)
        v = (mu * low.T @ u + y2.T @ u) @ inv(2 / 3 * eye + mu * u.T @ u)
        low = (u @ v.T + f - s + (y1 - y2) / mu) / 2
        s = two_thirds((f - low + smooth) / 2 + (y1 - y4) / (2 * mu), lam / mu)
        t = svt(u - y3 / mu, 2 / (3 * mu))
        smooth = (mu * s + y4) @ inv(2 * gamma * q + mu * np.eye(n))
        y1, y2 = y1 + mu * (f - low - s), y2 + mu * (low - u @ v.T)
        y3, y4, mu = y3 + mu * (t - u), y4 + mu * (s - smooth), mu * RHO
        yield low, s


def tree_step(k, tree, lam):
    """Algorithm 2 of DNN-EMR, and 3.3.1 of the thesis: from the leaves to the root.

    `tree` is its levels and the prior. By (5), a node weighs one less its largest prior.
    """
    s, (levels, prior) = k.copy(), tree
    for level in levels:
        for group in np.unique(level):
            node = level == group
            size, cut = np.abs(s[:, node]).sum(), lam * (1 - prior[node].max())
            s[:, node] *= (size - cut) / size if size > cut else 0
    return s


def group_model(f, q, tree, p, rank, alpha, beta):
    """Algorithms 3.3.2, 3.3.3 and 3.3.4 of the thesis, for p = 1, 2/3 and 1/2."""
    (rows, n), mu, eye = f.shape, MU, np.eye(rank)
    v, s = np.eye(n, rank), np.zeros_like(f)
    y1 = y4 = np.zeros_like(f)
    m = y2 = np.zeros((rows, rank))
    copy = y3 = np.zeros((n, rank))
    while True:
        fit = f - s + y1 / mu
        if p == 1:
            u = mu * fit @ v @ inv(eye + mu * v.T @ v)
        else:
            u = (m + y2 / mu + fit @ v) @ inv(eye + v.T @ v)
        if p == 1 / 2:
            v = (copy + y3 / mu + fit.T @ u) @ inv(eye + u.T @ u)
        else:
            v = mu * fit.T @ u @ inv(p * eye + mu * u.T @ u)
        m, copy = svt(u - y2 / mu, p / mu), svt(v - y3 / mu, p / mu)
        h = (mu * s + y4) @ inv(2 * beta * q + mu * np.eye(n))
        s = tree_step((f - u @ v.T + h + (y1 - y4) / mu) / 2, tree, alpha / (2 * mu))
        y1, y2 = y1 + mu * (f - u @ v.T - s), y2 + mu * (m - u)
        y3, y4, mu = y3 + mu * (copy - v), y4 + mu * (s - h), mu * RHO
        yield u @ v.T, s


def twelve_graphs(x):
    """The Laplacians of DNN-EMR's section 4.1."""
    n, laplacians = x.shape[1], []
    distances = np.array([[norm(x[:, i] - x[:, j]) for j in range(n)] for i in range(n)])
    sigma = np.sqrt(x.var(1).sum())
    unit = x / norm(x, axis=0)
    heat, dot = np.exp(-(distances**2) / (2 * sigma**2)), np.maximum(unit.T @ unit, 0)
    for count in (5, 10, 12, 15):
        tied = np.zeros((n, n), bool)
        for i in range(n):
            for j in np.argsort(distances[i])[1 : count + 1]:
                tied[i, j] = tied[j, i] = True
        for weights in (heat * tied, dot * tied, 1.0 * tied):
            laplacians.append(np.diag(weights.sum(1)) - weights)
    return np.stack(laplacians)


def simplex_weights(costs, gamma):
    """argmin costs . t + gamma |t|^2, by the multiplier of its constraint."""
    x = (costs.min() - costs) / (2 * gamma)
    return np.maximum(x - brentq(lambda level: np.maximum(x - level, 0).sum() - 1, -2, 0), 0)


def rank_by_qr(x, most):
    """The rule of LMaFit, which section 4.1 of DNN-EMR cites."""
    diagonal = np.abs(np.diag(qr(x, pivoting=True)[1]))[:most]
    drops = diagonal[:-1] / diagonal[1:]
    is_clear = (most - 1) * drops.max() / (drops.sum() - drops.max()) > 10
    return drops.argmax() + 1 if is_clear else most


def dnn_emr(x, qs, tree, rank, alpha, beta, gamma, inner=1):
    """Algorithm 1, with `inner` passes of its inner loop."""
    (m, n), mu, eye, tau = x.shape, MU, np.eye(rank), np.full(len(qs), 1 / len(qs))
    v, s = np.eye(n, rank), np.zeros_like(x)
    y3 = y4 = np.zeros_like(x)
    u_hat = y1 = np.zeros((m, rank))
    v_hat = y2 = np.zeros((n, rank))
    while True:
        for _ in range(inner):
            q = x - s - y3 / mu
            u = (u_hat + y1 / mu + q @ v) @ inv(eye + v.T @ v)
            v = (v_hat + y2 / mu + q.T @ u) @ inv(eye + u.T @ u)
            u_hat, v_hat = svt(u - y1 / mu, 1 / (2 * mu)), svt(v - y2 / mu, 1 / (2 * mu))
            e = (mu * s + y4) @ inv(2 * beta * np.tensordot(tau, qs, 1) + mu * np.eye(n))
            s = tree_step((x - u @ v.T + e - (y3 + y4) / mu) / 2, tree, alpha / (2 * mu))
        tau = simplex_weights(np.array([np.trace(e @ each @ e.T) for each in qs]), gamma / beta)
        y1, y2 = y1 + mu * (u_hat - u), y2 + mu * (v_hat - v)
        y3, y4, mu = y3 + mu * (u @ v.T + s - x), y4 + mu * (s - e), mu * RHO
        yield u @ v.T, s


def rs12nipi(d, lam, q, epsilon, beta=1.5):
    """Algorithm 1, with (16), (17) and (20). W is taken from the newest E."""

    def half(sigma, step):
        phi = np.arccos(step / 8 * (sigma / 3) ** -1.5)
        return 2 / 3 * sigma * (1 + np.cos(2 * np.pi / 3 - 2 / 3 * phi))

    e, w, mu = np.zeros_like(d), np.ones_like(d), 1.25 / norm(d, 2)
    dual = d / max(norm(d, 2), np.abs(d).max() / lam)
    while True:
        u, sigma, vt = svd(d - e + dual / mu, full_matrices=False)
        cut = 54 ** (1 / 3) / 4 * (2 / mu) ** (2 / 3)
        a = u * (half(np.maximum(sigma, cut), 2 / mu) - half(cut, 2 / mu)) @ vt
        e = soft(d - a + dual / mu, lam / mu * w)
        dual, mu = dual + mu * (d - a - e), min(beta * mu, 1e7)
        w = q / (np.abs(e) ** (1 - q) + epsilon)
        yield a, e


def ipi(d, lam, free=None, beta=1.5):
    """Table 2's IPI, on the schedule of Algorithm 1. With `free`, the ratio r, it is NIPPS."""
    e, mu = np.zeros_like(d), 1.25 / norm(d, 2)
    dual = d / max(norm(d, 2), np.abs(d).max() / lam)
    while True:
        u, sigma, vt = svd(d - e + dual / mu, full_matrices=False)
        leads = sigma > (free or np.inf) * norm(sigma)
        a = u * np.where(leads, sigma, soft(sigma, 1 / mu)) @ vt
        e = soft(d - a + dual / mu, lam / mu)
        e = np.maximum(e, 0) if free else e
        dual, mu = dual + mu * (d - a - e), beta * mu
        yield a, e


def incidence(weights):
    first, second = np.nonzero(np.triu(weights))
    identity = np.eye(len(weights))
    return weights[first, second, None] * (identity[first] - identity[second])


def pfe(weights, start, p, weigh=True, lam=40000, alpha=0.1, epsilon=1e-5):
    """Both stages of section 3.2, with (11) and (13). Returns Y."""
    m, degree = incidence(weights), weights.sum(1)
    root = np.sqrt(degree)[:, None]

    def split_bregman(r, pull, w, steps):
        system, c, e = inv(lam * m.T @ m + r * np.diag(degree)), 0 * (m @ start), 0 * (m @ start)
        for _ in range(steps):
            y = system @ (r * root * pull + lam * m.T @ (c - e))
            c = soft(m @ y + e, w / lam)
            e = e + m @ y - c
        return y

    frame = polar(root * (start - degree @ start / degree.sum()))[0]
    b, w = np.zeros_like(frame), 1
    for _ in range(5):
        y = split_bregman(600, frame - b, 1, 8)
        frame = polar(root * y + b)[0]
        b = b + root * y - frame
    if p == 1:
        return split_bregman(10, frame - b, 1, 40)
    for _ in range(5):
        y = split_bregman(10, frame - b, w, 20)
        eta = np.sqrt(np.abs(m @ y).sum(0) / norm(root * y, axis=0))
        weighted = (y - y.min(0)) / np.ptp(y, axis=0) / (eta if weigh else 1)
        w = np.maximum(alpha * np.abs(m @ weighted).sum(1, keepdims=True), epsilon) ** (p - 1)
    return y
