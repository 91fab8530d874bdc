//! The one model of the C and C++ libraries: what their functions do with arguments and results.
//!
//! A function that is not listed is unknown, and no pass may take it for harmless.

use std::sync::LazyLock;

use foldhash::HashMap;

/// What a function does with one of its integer arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    /// Reads what it points to.
    Reads,
    /// Writes what it points to, and may read that too.
    Writes,
    /// Keeps it, frees it or hands it on as a pointer, and touches none of the program's data.
    Pointer,
    /// Takes it as a number.
    Number,
    /// Has no such argument.
    Unused,
    /// Takes it among its variable arguments, as anything.
    Unknown,
}

/// How a function hands out fresh memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// As its result.
    Returned,
    /// By storing it through the argument in this position.
    StoredThrough(usize),
}

/// Functions by their integer arguments: `r` reads, `w` writes, `p` pointer, `n` number. `f` is
/// a format like printf's, `s` one like scanf's, and `?` stands for any further arguments.
const SIGNATURES: &[(&str, &str)] = &[
    (
        "",
        "abort errno_location ctype_b_loc ctype_tolower_loc ctype_toupper_loc fork getchar \
          getpid getuid geteuid pthread_self rand random stack_chk_fail cxa_end_catch",
    ),
    (
        "n",
        "alarm close dup exit Exit isatty malloc pvalloc putchar raise sleep srand srandom \
           strerror sysconf tolower toupper usleep valloc Znam Znwm",
    ),
    ("nn", "aligned_alloc calloc dup2 kill listen memalign"),
    ("p", "free pthread_exit ZdaPv ZdlPv"),
    ("pn", "mlock munlock munmap realloc ZdaPvm ZdlPvm"),
    ("pnn", "madvise mprotect reallocarray"),
    ("np", "pthread_setspecific signal"),
    (
        "r",
        "atof atoi atol atoll canonicalize_file_name chdir getenv opendir perror puts remove \
           rmdir strdup strlen system unlink wcsdup wcslen",
    ),
    ("rn", "access dlopen mkdir strchr strchrnul strndup strnlen strrchr"),
    ("rnn", "memchr memrchr open"),
    ("rr", "fopen popen rename strcasecmp strcasestr strcmp strcoll strcspn strpbrk strspn strstr"),
    ("rrn", "bcmp memcmp setenv strncasecmp strncmp"),
    ("rnrn", "memmem"),
    ("rrnr", "assert_fail"),
    ("rrnnp", "bsearch"),
    ("rp", "fputs vprintf"),
    ("rnnp", "fwrite"),
    ("rw", "gmtime_r localtime_r lstat realpath stat strtod strtof"),
    ("rwn", "bcopy readlink strtol strtoll strtoul strtoull"),
    ("nrn", "bind connect write"),
    ("nrnn", "pwrite send"),
    ("nrnnrn", "sendto"),
    ("nrw", "pthread_sigmask sigaction sigprocmask"),
    ("nw", "clock_gettime fstat getrlimit"),
    ("nwn", "read"),
    ("nwnn", "pread recv"),
    ("nwnnww", "recvfrom"),
    ("prp", "vfprintf"),
    ("pr", "dlsym ZStlsISt11char_traitsIcEERSt13basic_ostreamIcT_ES5_PKc"),
    ("prn", "ZSt16__ostream_insertIcSt11char_traitsIcEERSt13basic_ostreamIT_T0_ES6_PKS3_l"),
    // A destructor runs with the rights that it was registered with.
    ("pwp", "cxa_atexit"),
    (
        "w",
        "cxa_guard_abort cxa_guard_acquire cxa_guard_release pipe pthread_cond_broadcast \
           pthread_cond_destroy pthread_cond_signal pthread_mutex_destroy pthread_mutex_lock \
           pthread_mutex_trylock pthread_mutex_unlock pthread_rwlock_rdlock pthread_rwlock_unlock \
           pthread_rwlock_wrlock sem_post sem_wait setjmp sigemptyset sigfillset time",
    ),
    (
        "wn",
        "arc4random_buf bzero explicit_bzero getcwd getentropy longjmp sigaddset siglongjmp \
            sigsetjmp",
    ),
    ("wnn", "getrandom memset poll posix_memalign sem_init"),
    ("wnp", "fgets"),
    ("wnnp", "fread qsort"),
    ("wnrr", "strftime"),
    ("wnrp", "vsnprintf"),
    ("wp", "gettimeofday pthread_key_create pthread_once"),
    (
        "wr",
        "pthread_cond_init pthread_mutex_init pthread_rwlock_init stpcpy strcat strcpy strtok \
            wcscpy",
    ),
    ("wrn", "memcpy memmove mempcpy stpncpy strlcat strlcpy strncat strncpy wmemcpy"),
    ("wrnn", "memccpy"),
    ("wrp", "vasprintf vsprintf"),
    ("wrpp", "pthread_create"),
    ("wrw", "strtok_r"),
    ("ww", "pthread_cond_wait"),
    ("wwp", "getline"),
    ("wwnp", "getdelim"),
    ("wwr", "pthread_cond_timedwait"),
    ("f", "printf warn warnx"),
    ("nf", "dprintf err errx printf_chk syslog"),
    ("nnf", "dprintf_chk syslog_chk"),
    ("pf", "fprintf"),
    ("pnf", "fprintf_chk"),
    ("wf", "asprintf sprintf"),
    ("wnf", "asprintf_chk snprintf"),
    ("wnnf", "sprintf_chk"),
    ("wnnnf", "snprintf_chk"),
    ("wn?", "fgets_chk fread_chk vasprintf_chk vsnprintf_chk vsprintf_chk"),
    ("nrp", "vprintf_chk"),
    ("pnrp", "vfprintf_chk"),
    ("nwn?", "recv_chk recvfrom_chk"),
    ("s", "scanf"),
    ("ps", "fscanf"),
    ("rs", "sscanf"),
];

const NEVER_RETURN: &str = "abort assert_fail assert_perror_fail chk_fail cxa_bad_cast \
    cxa_bad_typeid cxa_call_terminate cxa_call_unexpected cxa_rethrow cxa_throw \
    cxa_throw_bad_array_new_length err errx exit Exit fortify_fail longjmp longjmp_chk pthread_exit \
    pthread_unwind_next quick_exit siglongjmp stack_chk_fail thrd_exit Unwind_Resume verr verrx \
    ZSt9terminatev";

const RETURN_MEMORY: &str = "aligned_alloc calloc canonicalize_file_name get_current_dir_name \
    getcwd malloc memalign pvalloc realloc reallocarray realpath strdup strndup tempnam valloc wcsdup";

const RETURN_FIRST_ARGUMENT: &str =
    "fgets memcpy memmove memset strcat strcpy strncat strncpy wcscpy wmemcpy";

/// What one function does with its arguments.
#[derive(Clone, Copy, Debug)]
pub struct Signature {
    letters: &'static [u8],
    /// Whether it is the fortified form of the function that `letters` describe.
    has_extra_size: bool,
}

impl Signature {
    /// The signature of the function with this symbol name, if it is known.
    pub fn of(symbol: &str) -> Option<Self> {
        static BY_NAME: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
            let pairs = |&(letters, names): &(_, &'static str)| {
                names.split_whitespace().map(move |name| (name, letters))
            };
            SIGNATURES.iter().flat_map(pairs).collect()
        });
        let find = |name, has_extra_size| {
            Some(Self { letters: BY_NAME.get(name)?.as_bytes(), has_extra_size })
        };
        find(plain(symbol), false).or_else(|| find(plain(symbol).strip_suffix("_chk")?, true))
    }

    /// The position of its printf-like format, if it has one.
    pub fn format_position(self) -> Option<usize> {
        self.letters.iter().position(|&it| it == b'f')
    }

    /// What it does with the integer argument in this position. `format` is the text of its
    /// printf-like format, if that is known.
    pub fn argument(self, position: usize, format: Option<&[u8]>) -> Argument {
        let extra = position.saturating_sub(self.letters.len());
        match (self.letters.get(position), self.letters.last()) {
            (Some(b'r' | b'f' | b's'), _) => Argument::Reads,
            (Some(b'w'), _) => Argument::Writes,
            (Some(b'p'), _) => Argument::Pointer,
            (Some(b'n'), _) => Argument::Number,
            (Some(_), _) | (None, Some(b'?' | b's')) => Argument::Unknown,
            (None, Some(b'f')) => match format.and_then(conversions) {
                Some(all) => all.get(extra).copied().unwrap_or(Argument::Unused),
                None => Argument::Unknown,
            },
            (None, _) if self.has_extra_size && extra == 0 => Argument::Number,
            (None, _) => Argument::Unused,
        }
    }
}

/// The integer arguments that a printf format takes, unless it numbers them or is unusual.
fn conversions(format: &[u8]) -> Option<Vec<Argument>> {
    let (mut arguments, mut rest) = (Vec::new(), format.iter());
    while rest.any(|&it| it == b'%') {
        loop {
            match rest.next()? {
                b'*' => arguments.push(Argument::Number),
                it if b"#0123456789-+ '.hlLqjzt".contains(it) => {}
                it if b"%maAeEfFgG".contains(it) => break,
                it if b"cdiouxX".contains(it) => break arguments.push(Argument::Number),
                b's' => break arguments.push(Argument::Reads),
                b'n' => break arguments.push(Argument::Writes),
                b'p' => break arguments.push(Argument::Pointer),
                _ => return None,
            }
        }
    }
    Some(arguments)
}

/// Whether the function never returns, so that what follows a call to it is unrelated code.
pub fn never_returns(symbol: &str) -> bool {
    is_among(NEVER_RETURN, plain(symbol))
        || symbol.starts_with("_ZSt")
            && (symbol.contains("__throw_") || symbol.contains("__glibcxx_assert_fail"))
}

/// How the function hands out fresh memory, if it does.
pub fn allocation(symbol: &str) -> Option<Allocation> {
    let name = plain(symbol).trim_end_matches("_chk");
    match name {
        "asprintf" | "getdelim" | "getline" | "posix_memalign" | "vasprintf" => {
            Some(Allocation::StoredThrough(0))
        }
        "scandir" => Some(Allocation::StoredThrough(1)),
        _ if name.starts_with("Znwm") || name.starts_with("Znam") => Some(Allocation::Returned),
        _ => is_among(RETURN_MEMORY, name).then_some(Allocation::Returned),
    }
}

/// Whether the function's result is its first argument.
pub fn returns_first_argument(symbol: &str) -> bool {
    is_among(RETURN_FIRST_ARGUMENT, plain(symbol).trim_end_matches("_chk"))
}

/// The name without the affixes by which glibc tells variants of one function apart.
fn plain(symbol: &str) -> &str {
    let name = symbol.trim_start_matches('_');
    let name = name.trim_start_matches("isoc99_").trim_start_matches("isoc23_");
    name.trim_end_matches("_unlocked").trim_end_matches("64")
}

fn is_among(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|it| it == name)
}

#[cfg(test)]
mod tests {
    use super::Argument::*;
    use super::*;

    fn arguments(symbol: &str, format: Option<&[u8]>) -> [Argument; 6] {
        std::array::from_fn(|it| Signature::of(symbol).unwrap().argument(it, format))
    }

    #[test]
    fn fortified_functions_keep_their_arguments_apart() {
        assert_eq!(
            arguments("__memcpy_chk", None),
            [Writes, Reads, Number, Number, Unused, Unused]
        );
        assert_eq!(arguments("__printf_chk", None)[..3], [Number, Reads, Unknown]);
    }

    #[test]
    fn a_format_says_what_follows_it() {
        let format = Some(&b"100%% %-*s %5.2f %p %zu"[..]);
        assert_eq!(arguments("printf", format), [Reads, Number, Reads, Pointer, Number, Unused]);
        assert_eq!(arguments("printf", Some(b"%2$s"))[1], Unknown);
    }

    #[test]
    fn no_function_is_listed_twice() {
        let mut names = Vec::from_iter(SIGNATURES.iter().flat_map(|it| it.1.split_whitespace()));
        names.sort_unstable();
        assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
    }
}
