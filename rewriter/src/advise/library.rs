//! What the C library's functions do with the memory that they are handed.

use polytope_abi::rights::Access;

/// Functions by what they do with each argument: read, write, or nothing. The last letter holds
/// for all further arguments.
const FUNCTIONS: [(&str, &str); 9] = [
    (
        "r",
        "access atof atoi atol atoll bcmp bsearch dprintf err errx fopen fprintf fputs fwrite \
         getenv memchr memcmp memmem memrchr open perror printf puts pwrite send sendto setenv \
         strcasecmp strchr strcmp strcspn strdup strlen strncasecmp strncmp strndup strnlen \
         strpbrk strrchr strspn strstr syslog vfprintf vprintf warn warnx write",
    ),
    (
        "wr",
        "asprintf memccpy memcpy memmove mempcpy snprintf sprintf stpcpy stpncpy strcat strcpy \
         strlcat strlcpy strncat strncpy strtok vsnprintf vsprintf",
    ),
    ("w-", "arc4random_buf bzero explicit_bzero fgets fread getentropy getrandom memset qsort"),
    // A destructor runs with the rights that it was registered with.
    ("-w-", "cxa_atexit pread read recv recvfrom"),
    ("rw", "bcopy realpath stat strtod strtol strtoll strtoul strtoull"),
    ("rrw", "fscanf sscanf"),
    ("w", "pthread_mutex_init pthread_mutex_lock pthread_mutex_unlock pthread_once"),
    ("wr-", "pthread_create"),
    ("-", "madvise mlock mprotect munlock pthread_setspecific"),
];

/// What `function` does with its argument in this position, if that is known.
pub fn use_of_argument(function: &str, position: usize) -> Option<Access> {
    let name = function.trim_start_matches('_').trim_start_matches("isoc99_");
    let name = name.trim_start_matches("isoc23_").trim_end_matches("_chk");
    let name = name.trim_end_matches("_unlocked").trim_end_matches("64");
    let (uses, _) = FUNCTIONS.iter().find(|(_, names)| names.split(' ').any(|it| it == name))?;
    Some(match uses.as_bytes()[position.min(uses.len() - 1)] {
        b'r' => Access::Read,
        b'w' => Access::ReadWrite,
        _ => Access::None,
    })
}
