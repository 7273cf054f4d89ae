//! The x86-64 kernels, and all of the codes' `unsafe`.
//!
//! Each kernel is a token that only its `detect` can make, so holding one proves that the
//! processor has its instructions.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Kernel, LANE, Task, gf256};

/// Defines a token for the processor features named.
macro_rules! token {
    ($(#[$doc:meta])* $name:ident: $($feature:tt),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct $name(());

        impl $name {
            pub(super) fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&+).then_some(Self(()))
            }

            pub(super) fn run(self, task: impl Task) {
                $(#[target_feature(enable = $feature)])+
                fn enabled(kernel: $name, task: impl Task) {
                    task.run(kernel);
                }
                // SAFETY: `self` proves that the features enabled were detected.
                unsafe { enabled(self, task) }
            }
        }
    };
}

/// Defines the methods of [`Kernel`] that only move bytes.
macro_rules! moves {
    () => {
        #[inline(always)]
        fn load(self, bytes: &[u8; LANE]) -> Self::Lane {
            // SAFETY: integer vectors are valid for any bits.
            unsafe { transmute::<[u8; LANE], Self::Lane>(*bytes) }
        }

        #[inline(always)]
        fn store(self, lane: Self::Lane) -> [u8; LANE] {
            // SAFETY: integer vectors have no padding, so every byte is initialised.
            unsafe { transmute::<Self::Lane, [u8; LANE]>(lane) }
        }

        #[inline(always)]
        fn prefetch(self, byte: &u8) {
            // SAFETY: SSE is part of x86-64, and a prefetch cannot fault.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(byte).cast()) }
        }
    };
}

token! {
    /// Multiplies by looking up each half of a byte with a shuffle.
    Ssse3: "ssse3"
}

impl Kernel for Ssse3 {
    type Lane = [__m128i; 4];

    moves!();

    #[inline(always)]
    fn add(self, mut a: Self::Lane, b: Self::Lane) -> Self::Lane {
        for i in 0..a.len() {
            // SAFETY: SSE2 is part of x86-64.
            a[i] = unsafe { _mm_xor_si128(a[i], b[i]) };
        }
        a
    }

    #[inline(always)]
    fn mul(self, mut lane: Self::Lane, factor: u8) -> Self::Lane {
        let [low, high] = nibble_products(factor);
        for x in &mut lane {
            // SAFETY: `self` proves SSSE3.
            *x = unsafe {
                let mask = _mm_set1_epi8(0x0f);
                _mm_xor_si128(
                    _mm_shuffle_epi8(low, _mm_and_si128(*x, mask)),
                    _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi64::<4>(*x), mask)),
                )
            };
        }
        lane
    }
}

token! {
    /// As [`Ssse3`], at twice the width.
    Avx2: "avx2"
}

impl Kernel for Avx2 {
    type Lane = [__m256i; 2];

    moves!();

    #[inline(always)]
    fn add(self, a: Self::Lane, b: Self::Lane) -> Self::Lane {
        // SAFETY: `self` proves AVX2.
        unsafe { [_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])] }
    }

    #[inline(always)]
    fn mul(self, mut lane: Self::Lane, factor: u8) -> Self::Lane {
        let [low, high] = nibble_products(factor);
        for x in &mut lane {
            // SAFETY: `self` proves AVX2.
            *x = unsafe {
                let low = _mm256_broadcastsi128_si256(low);
                let high = _mm256_broadcastsi128_si256(high);
                let mask = _mm256_set1_epi8(0x0f);
                _mm256_xor_si256(
                    _mm256_shuffle_epi8(low, _mm256_and_si256(*x, mask)),
                    _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(*x), mask)),
                )
            };
        }
        lane
    }
}

token! {
    /// Multiplies a lane with one affine transformation. GFNI's own multiplication is of no use:
    /// it has the polynomial of AES.
    Gfni: "avx512f", "avx512bw", "gfni"
}

impl Kernel for Gfni {
    type Lane = __m512i;

    moves!();

    #[inline(always)]
    fn add(self, a: Self::Lane, b: Self::Lane) -> Self::Lane {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn mul(self, lane: Self::Lane, factor: u8) -> Self::Lane {
        let matrix = i64::from_be_bytes(BIT_MATRICES[usize::from(factor)]);
        // SAFETY: `self` proves AVX-512F and GFNI.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(lane, _mm512_set1_epi64(matrix)) }
    }
}

/// The products of `factor` with each value of a byte's low half, and of its high half.
#[inline(always)]
fn nibble_products(factor: u8) -> [__m128i; 2] {
    static PRODUCTS: [[[u8; 16]; 2]; 256] = {
        let mut table = [[[0; 16]; 2]; 256];
        let mut i = 0;
        while i < 256 * 16 {
            let (factor, nibble) = (i / 16, i % 16);
            table[factor][0][nibble] = gf256::mul(factor as u8, nibble as u8);
            table[factor][1][nibble] = gf256::mul(factor as u8, (nibble as u8) << 4);
            i += 1;
        }
        table
    };
    // SAFETY: integer vectors are valid for any bits.
    unsafe { transmute::<[[u8; 16]; 2], [__m128i; 2]>(PRODUCTS[usize::from(factor)]) }
}

/// Multiplication by each factor as a matrix over GF(2). Row i selects the bits whose parity is
/// bit i of the product.
static BIT_MATRICES: [[u8; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (factor, row, column) = (i / 64, i / 8 % 8, i % 8);
        table[factor][row] |= (gf256::mul(factor as u8, 1 << column) >> row & 1) << column;
        i += 1;
    }
    table
};
