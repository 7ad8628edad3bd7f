//! What every role does with its BPF programs: hand them to the kernel target, and log their errors.

pub fn attachable(
    southd_vswitch::Program { name, id, fd }: southd_vswitch::Program<'_>,
) -> southd_kernel::Program<'_> {
    southd_kernel::Program { name, id, fd }
}

pub(super) fn warn_of(result: Result<(), southd_vswitch::Error>) {
    result.unwrap_or_else(|error| tracing::warn!("{error}"));
}
