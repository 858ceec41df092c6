"""The element-wise steps of DLR4DTD, fused so that each tensor passes through the cache once.

Tensors are flat float32 views of complex64: real and imaginary parts alternate.
"""

import numpy as np

from risflow.kernels.jit import kernel

_CHUNK = 512  # float32 sums stay accurate over this many terms
NOISE_SAMPLES = 1024


@kernel
def blend(cleaned: np.ndarray, other: np.ndarray, multiplier: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """The weighted sum of three tensors: the target of the Z step or of the R step."""
    first, second, third = weights[0], weights[1], weights[2]
    for i in range(len(out)):
        out[i] = first * cleaned[i] + second * other[i] + third * multiplier[i]


@kernel
def raise_multiplier(z: np.ndarray, r: np.ndarray, gamma: float, multiplier: np.ndarray) -> None:
    """Λ += γ·(Z − R)."""
    step = np.float32(gamma)
    for i in range(len(multiplier)):
        multiplier[i] += step * (z[i] - r[i])


@kernel
def best_scale(cleaned: np.ndarray, z: np.ndarray, r: np.ndarray, mu1: float) -> float:
    """The real α that brings α·(Z + μ₁R) nearest to `cleaned`."""
    weight, along, energy = np.float32(mu1), 0.0, 1e-300
    for start in range(0, len(z), _CHUNK):
        stop = start + _CHUNK
        ys, zs, rs = cleaned[start:stop], z[start:stop], r[start:stop]
        inner, power = np.float32(0), np.float32(0)
        for i in range(len(ys)):
            fit = zs[i] + weight * rs[i]
            inner += fit * ys[i]
            power += fit * fit
        along += float(inner)
        energy += float(power)
    return along / energy


@kernel
def sample_misfits(y: np.ndarray, z: np.ndarray, r: np.ndarray, scale: float, mu1: float) -> np.ndarray:
    """|Y − scale·(Z + μ₁R)|² at a thousand or so evenly spaced entries."""
    stride = len(y) // (2 * NOISE_SAMPLES) | 1
    powers = np.zeros((len(y) // 2 - 1) // stride + 1, np.float32)
    for n in range(len(powers)):
        for i in range(2 * n * stride, 2 * n * stride + 2):
            powers[n] += (y[i] - scale * (z[i] + mu1 * r[i])) ** 2
    return powers


@kernel
def sparse_step(
    y: np.ndarray, z: np.ndarray, r: np.ndarray, scale: float, mu1: float, threshold: float, cleaned: np.ndarray
) -> tuple[float, float, float]:
    """S = soft-threshold(Y − scale·(Z + μ₁R)), left as `cleaned` = Y − S. Returns ‖Y−Z−S‖², ‖Y−R−S‖² and ‖S‖₁."""
    share, rest, level, zero = np.float32(scale), np.float32(scale * mu1), np.float32(threshold), np.float32(0)
    tucker_misfit, cp_misfit, sparse_sum = 0.0, 0.0, 0.0
    for start in range(0, len(y), _CHUNK):
        stop = start + _CHUNK
        ys, zs, rs, out = y[start:stop], z[start:stop], r[start:stop], cleaned[start:stop]
        tucker, cp, sparse = zero, zero, zero
        for i in range(len(ys) // 2):
            re = ys[2 * i] - share * zs[2 * i] - rest * rs[2 * i]
            im = ys[2 * i + 1] - share * zs[2 * i + 1] - rest * rs[2 * i + 1]
            size = np.sqrt(re * re + im * im) + np.float32(1e-30)
            over = max(size - level, zero)
            sparse += over
            out[2 * i] = ys[2 * i] - re * (over / size)
            out[2 * i + 1] = ys[2 * i + 1] - im * (over / size)
        for i in range(len(ys)):
            tucker += (out[i] - zs[i]) * (out[i] - zs[i])
            cp += (out[i] - rs[i]) * (out[i] - rs[i])
        tucker_misfit += float(tucker)
        cp_misfit += float(cp)
        sparse_sum += float(sparse)
    return tucker_misfit, cp_misfit, sparse_sum


@kernel
def sparse_rows(
    y: np.ndarray, left: np.ndarray, right: np.ndarray, threshold: float, cleaned: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """`sparse_step` on a matrix, with Z = R = left·right, which is never formed. `left` is complex64 (rows, L).

    Returns ‖Y − R − S‖², ‖S‖₁ and (Y − S)·rightᴴ. Beside j·right, complex products are real ones on the parts.
    """
    turned, gap, level = np.empty((len(right), _CHUNK), np.float32), np.empty(_CHUNK, np.float32), np.float32(threshold)
    misfit, sparse_sum, inner, zero = 0.0, 0.0, np.zeros(left.shape, np.complex128), np.float32(0)
    for start in range(0, y.shape[1], _CHUNK):
        size = min(_CHUNK, y.shape[1] - start)
        for path in range(len(right)):
            x, jx = right[path, start:], turned[path]
            for i in range(size // 2):
                jx[2 * i], jx[2 * i + 1] = -x[2 * i + 1], x[2 * i]
        for row in range(len(y)):
            ys, out, kept, sparse = y[row, start:], cleaned[row, start:], zero, zero
            for i in range(size):
                gap[i] = ys[i]
            for path in range(len(right)):
                x, jx, weight = right[path, start:], turned[path], left[row, path]
                for i in range(size):
                    gap[i] -= weight.real * x[i] + weight.imag * jx[i]
            for i in range(size // 2):
                re, im = gap[2 * i], gap[2 * i + 1]
                length = np.sqrt(re * re + im * im) + np.float32(1e-30)
                over = max(length - level, zero)
                sparse += over
                kept += (length - over) * (length - over)
                out[2 * i], out[2 * i + 1] = ys[2 * i] - re * (over / length), ys[2 * i + 1] - im * (over / length)
            misfit, sparse_sum = misfit + float(kept), sparse_sum + float(sparse)
            for path in range(len(right)):
                x, jx, re, im = right[path, start:], turned[path], zero, zero
                for i in range(size):
                    re += out[i] * x[i]
                    im += out[i] * jx[i]
                inner[row, path] += complex(re, im)
    return misfit, sparse_sum, inner


@kernel
def moved(new: np.ndarray, old: np.ndarray, tolerance: float) -> bool:
    """Whether any complex entry has changed by `tolerance` or more in magnitude."""
    for i in range(len(new) // 2):
        if (new[2 * i] - old[2 * i]) ** 2 + (new[2 * i + 1] - old[2 * i + 1]) ** 2 >= tolerance * tolerance:
            return True
    return False
