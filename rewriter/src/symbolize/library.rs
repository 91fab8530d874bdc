//! What is known of the C and C++ libraries' functions, by name.

/// These never return. What follows a call to one is unrelated code.
const NEVER_RETURN: &str = "abort exit _exit _Exit quick_exit err errx verr verrx longjmp _longjmp \
    siglongjmp __longjmp_chk pthread_exit __assert_fail __stack_chk_fail __cxa_throw __cxa_rethrow \
    _Unwind_Resume _ZSt9terminatev";

/// These read or write through their first argument...
const USE_FIRST: &str = "memcpy mempcpy memmove memcmp bcmp memset memchr explicit_bzero strcpy \
    stpcpy strncpy strcat strcmp strncmp strlen strchr sprintf snprintf vsnprintf fread fwrite \
    fgets fputs puts qsort";

/// ...and these through their second.
const USE_SECOND: &str = "memcpy mempcpy memmove memcmp bcmp strcpy stpcpy strncpy strcat strcmp \
    strncmp read write recv send";

/// These return their first argument.
const RETURN_FIRST: &str =
    "memcpy memmove memset strcpy strncpy strcat strncat fgets wcscpy wmemcpy";

pub fn never_returns(name: &str) -> bool {
    is_among(NEVER_RETURN, name) || name.starts_with("_ZSt") && name.contains("__throw_")
}

/// Whether the function reads or writes through the argument in this position.
pub fn dereferences(name: &str, position: u8) -> bool {
    let names = [USE_FIRST, USE_SECOND].get(usize::from(position)).copied();
    names.is_some_and(|names| is_among(names, unfortified(name)))
}

pub fn returns_first_argument(name: &str) -> bool {
    is_among(RETURN_FIRST, unfortified(name))
}

fn unfortified(name: &str) -> &str {
    name.strip_prefix("__").and_then(|it| it.strip_suffix("_chk")).unwrap_or(name)
}

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|it| it == name)
}
