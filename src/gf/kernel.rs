//! The choice of vector kernel, made once at run time.

use std::sync::LazyLock;

use super::vector::{self, Tile};

/// An implementation of the inner loop. Only kernels that this CPU can run are ever constructed.
#[derive(Clone, Copy)]
pub(crate) struct Kernel {
    pub(crate) name: &'static str,
    pub(super) run: unsafe fn(&Tile),
}

impl Kernel {
    /// The kernels that this CPU can run, fastest first.
    pub(crate) fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(super::x86::kernels());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(super::arm::kernel());
        kernels.push(Self { name: "portable", run: vector::run_portable });
        kernels
    }

    /// The kernel that `CASCADEFS_KERNEL` names, or else the fastest.
    pub(crate) fn chosen() -> Self {
        static CHOSEN: LazyLock<Kernel> = LazyLock::new(|| {
            let kernels = Kernel::available();
            let Some(name) = std::env::var_os("CASCADEFS_KERNEL") else { return kernels[0] };
            kernels.iter().copied().find(|kernel| name == kernel.name).unwrap_or_else(|| {
                let names: Vec<_> = kernels.iter().map(|kernel| kernel.name).collect();
                log::warn!(
                    "ignoring CASCADEFS_KERNEL={name:?}: this CPU has the kernels {}",
                    names.join(", ")
                );
                kernels[0]
            })
        });
        *CHOSEN
    }
}
