//! GF(256) arithmetic on 64 bytes at a time, with the best instructions that the processor has.
//!
//! A [`Task`] is written once, generic over the [`Kernel`], and compiled whole for each
//! instruction set, so that its sums stay in registers and the choice costs one branch a task.

#[cfg(target_arch = "x86_64")]
mod x86;

use super::gf256;

/// The bytes that a kernel works on at a time: one cache line.
pub(super) const LANE: usize = 64;

/// The field operations, on each byte of a lane. Implementations are `#[inline(always)]`.
pub(super) trait Kernel: Copy {
    /// [`LANE`] bytes in registers.
    type Lane: Copy;

    fn load(self, bytes: &[u8; LANE]) -> Self::Lane;
    fn store(self, lane: Self::Lane) -> [u8; LANE];
    fn add(self, a: Self::Lane, b: Self::Lane) -> Self::Lane;
    fn mul(self, lane: Self::Lane, factor: u8) -> Self::Lane;

    /// Multiplies by α.
    #[inline(always)]
    fn double(self, lane: Self::Lane) -> Self::Lane {
        self.mul(lane, 2)
    }

    /// Hints that the cache line holding `byte` is about to be read.
    #[inline(always)]
    fn prefetch(self, _byte: &u8) {}
}

/// Work for any kernel.
pub(super) trait Task {
    /// Must be `#[inline(always)]`, as must whatever it passes the kernel to: only code inlined
    /// into [`Isa::run`] is compiled with the kernel's instructions.
    fn run<K: Kernel>(self, kernel: K);
}

/// An instruction set that this processor has. The default is the fastest.
#[derive(Clone, Copy, Debug)]
pub(super) enum Isa {
    #[cfg(target_arch = "x86_64")]
    Gfni(x86::Gfni),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    #[cfg(target_arch = "x86_64")]
    Ssse3(x86::Ssse3),
    Portable,
}

impl Isa {
    /// Fastest first.
    pub(super) fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            x86::Gfni::detect().map(Self::Gfni),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            x86::Ssse3::detect().map(Self::Ssse3),
            Some(Self::Portable),
        ]
        .into_iter()
        .flatten()
    }

    pub(super) fn run(self, task: impl Task) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(kernel) => kernel.run(task),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(kernel) => kernel.run(task),
            #[cfg(target_arch = "x86_64")]
            Self::Ssse3(kernel) => kernel.run(task),
            Self::Portable => task.run(Portable),
        }
    }
}

impl Default for Isa {
    fn default() -> Self {
        Self::available().next().unwrap_or(Self::Portable)
    }
}

/// Plain Rust without table look-ups, which the compiler can vectorise for any target.
#[derive(Clone, Copy)]
struct Portable;

impl Kernel for Portable {
    type Lane = [u8; LANE];

    #[inline(always)]
    fn load(self, bytes: &[u8; LANE]) -> Self::Lane {
        *bytes
    }

    #[inline(always)]
    fn store(self, lane: Self::Lane) -> [u8; LANE] {
        lane
    }

    #[inline(always)]
    fn add(self, mut a: Self::Lane, b: Self::Lane) -> Self::Lane {
        for i in 0..LANE {
            a[i] ^= b[i];
        }
        a
    }

    #[inline(always)]
    fn mul(self, mut lane: Self::Lane, factor: u8) -> Self::Lane {
        let mut product = [0; LANE];
        for bit in 0..u8::BITS {
            let mask = (factor >> bit & 1).wrapping_neg();
            for i in 0..LANE {
                product[i] ^= lane[i] & mask;
            }
            lane = self.double(lane);
        }
        product
    }

    #[inline(always)]
    fn double(self, mut lane: Self::Lane) -> Self::Lane {
        for byte in &mut lane {
            *byte = gf256::double(*byte);
        }
        lane
    }
}

#[cfg(test)]
mod tests {
    use std::array;

    use super::*;

    struct CheckEveryPair;

    impl Task for CheckEveryPair {
        fn run<K: Kernel>(self, kernel: K) {
            let elements: [u8; 256] = array::from_fn(|i| i as u8);
            for bytes in elements.as_chunks().0 {
                let lane = kernel.load(bytes);
                assert_eq!(kernel.store(kernel.double(lane)), bytes.map(gf256::double));
                for y in elements {
                    let sum = kernel.add(lane, kernel.load(&[y; LANE]));
                    assert_eq!(kernel.store(sum), bytes.map(|x| x ^ y));
                    let product = kernel.mul(lane, y);
                    assert_eq!(kernel.store(product), bytes.map(|x| gf256::mul(x, y)));
                }
            }
        }
    }

    #[test]
    fn every_kernel_adds_and_multiplies_as_the_field_does() {
        for isa in Isa::available() {
            isa.run(CheckEveryPair);
        }
    }
}
