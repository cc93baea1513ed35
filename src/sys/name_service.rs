//! Where the C library looks up hosts and groups.

/// A static glibc would load the machine's NSS modules, which are built for another glibc and can
/// crash it. So it keeps to the sources that it has built in. The process must have one thread.
pub fn keep_to_built_in_sources() {
    #[cfg(target_env = "gnu")]
    if cfg!(target_feature = "crt-static") {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
        }
        for (database, sources) in [(c"hosts", c"files dns"), (c"group", c"files")] {
            // SAFETY: both are C strings, and no other thread is looking anything up.
            unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
        }
    }
}
