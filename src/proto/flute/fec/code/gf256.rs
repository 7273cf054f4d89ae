//! Arithmetic in GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, the field of both RFC 5510 §8.1 and
//! RFC 6330 §5.7. Addition is exclusive or; the generator α is 2.

/// The field polynomial without its leading term.
pub(super) const POLYNOMIAL: u8 = 0x1d;

/// The number of non-zero elements, and so the period of the powers of α.
pub(super) const ORDER: usize = 255;

static EXP: [u8; ORDER] = {
    let mut table = [1; ORDER];
    let mut i = 1;
    while i < ORDER {
        table[i] = double(table[i - 1]);
        i += 1;
    }
    table
};

static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < ORDER {
        table[EXP[i] as usize] = i as u8;
        i += 1;
    }
    table
};

/// α·x.
#[inline(always)]
pub(super) const fn double(x: u8) -> u8 {
    (x << 1) ^ if x < 0x80 { 0 } else { POLYNOMIAL }
}

/// α to the power of `exponent`.
pub(super) const fn exp(exponent: usize) -> u8 {
    EXP[exponent % ORDER]
}

/// The power of α that gives `x`. Zero has none, and gives 0.
pub(super) const fn log(x: u8) -> usize {
    LOG[x as usize] as usize
}

#[cfg(any(test, target_arch = "x86_64"))]
pub(super) const fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    exp(log(a) + log(b))
}

/// 1/x, for a non-zero `x`.
pub(super) const fn inverse(x: u8) -> u8 {
    exp(ORDER - log(x))
}

/// Adds `factor` times `terms` to `sums`. This is for short rows of a matrix, not for symbols.
#[inline]
pub(super) fn add_product(sums: &mut [u8], terms: &[u8], factor: u8) {
    if factor == 0 {
        return;
    }
    // Shift and add, which vectorises where the logarithms would not.
    let mut power = factor;
    for bit in 0..u8::BITS {
        for (sum, term) in sums.iter_mut().zip(terms) {
            *sum ^= if term & (1 << bit) == 0 { 0 } else { power };
        }
        power = double(power);
    }
}
