//! Reads secrets, and works out the forms in which memory may hold them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use polytope_tracer::matcher::{Matcher, SHORTEST, Tag, secret_of};

use super::keys::private_numbers;

const SIZE_LIMIT: u64 = 64 << 10;

/// Some secrets, known only by their hashes.
#[derive(Default)]
pub struct Secrets {
    /// Each one's file and forms.
    all: Vec<(String, Vec<Form>)>,
    pub(crate) matcher: Matcher,
}

/// One way to write a secret.
pub(crate) struct Form {
    /// Which secret.
    pub secret: usize,
    /// Such as `hex` or `RSA p, little-endian`.
    pub name: String,
    /// Its length.
    pub size: u64,
    /// Whether files break it into lines.
    pub is_wrapped: bool,
}

type Spelling = (String, Vec<u8>);

impl Secrets {
    /// Reads each file: a private key, a line of text, or raw bytes.
    pub fn load(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let read = |path: &Path| {
            let mut bytes = Vec::new();
            std::fs::File::open(path)
                .and_then(|file| file.take(SIZE_LIMIT + 1).read_to_end(&mut bytes))
                .with_context(|| format!("{}: cannot read the secret", path.display()))?;
            Ok((path.display().to_string(), bytes))
        };
        Self::new(&paths.iter().map(|path| read(path.as_ref())).collect::<Result<Vec<_>>>()?)
    }

    fn new(files: &[(String, Vec<u8>)]) -> Result<Self> {
        ensure!(files.len() <= u16::MAX.into(), "too many secrets");
        let (mut all, mut strings) = (Vec::new(), Vec::new());
        for (secret, (name, content)) in files.iter().enumerate() {
            let mut forms = Vec::new();
            for (name, bytes) in spellings(content).with_context(|| name.clone())? {
                let (size, is_wrapped) = (bytes.len() as u64, name.ends_with("base64"));
                strings.push(((secret << 16 | forms.len()) as Tag, bytes));
                forms.push(Form { secret, name, size, is_wrapped });
            }
            all.push((name.clone(), forms));
        }
        Ok(Self { all, matcher: Matcher::new(strings.iter().map(|(tag, bytes)| (*tag, &**bytes))) })
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The file that one came from.
    pub fn name(&self, secret: usize) -> &str {
        self.all.get(secret).map_or("a secret", |it| &it.0)
    }

    /// The last lines of `output`, with none that holds a part of a secret or of a key's file.
    pub(crate) fn censored(&self, output: &[u8]) -> String {
        const LINES: usize = 15;
        let runs = self.matcher.find(output);
        let (mut lines, mut start) = (Vec::new(), 0);
        for line in output.split_inclusive(|byte| *byte == b'\n') {
            let range = start..start + line.len();
            start = range.end;
            // The end of a wrapped text may be too short to be found by itself.
            let is_secret =
                runs.iter().any(|it| it.0.start <= range.end + 2 && range.start <= it.0.end + 2);
            let text =
                String::from_utf8_lossy(if is_secret { b"(a line with a secret)" } else { line });
            lines.push(String::from_iter(text.trim_end().chars().take(300)));
        }
        lines.dedup();
        lines[lines.len().saturating_sub(LINES)..].join("\n")
    }

    pub(crate) fn form(&self, tag: Tag) -> &Form {
        &self.all[secret_of(tag)].1[usize::from(tag as u16)]
    }
}

fn spellings(file: &[u8]) -> Result<Vec<Spelling>> {
    ensure!(file.len() as u64 <= SIZE_LIMIT, "a secret may be 64 KiB; give only its private part");
    let mut all = Vec::new();
    for (name, number) in private_numbers(file)? {
        let number = &number[number.iter().take_while(|byte| **byte == 0).count()..];
        all.push((format!("{name}, little-endian"), number.iter().rev().copied().collect()));
        all.extend(encodings(number).map(|(form, bytes)| (format!("{name}, {form}"), bytes)));
    }
    if !all.is_empty() {
        return Ok(all);
    }
    let is_text = str::from_utf8(file).is_ok();
    let line = file.strip_suffix(b"\n").map(|it| it.strip_suffix(b"\r").unwrap_or(it));
    let value = line.filter(|_| is_text).unwrap_or(file);
    ensure!(
        value.len() >= SHORTEST && value.iter().any(|byte| *byte != value[0]),
        "this secret would turn up by chance; use a random one of 16 bytes or more"
    );
    all.extend(encodings(value).map(|(form, bytes)| (form.to_owned(), bytes)));
    // A program that is given a key as text keeps it as bytes.
    let decoded = from_hex(value).or_else(|| STANDARD.decode(value).ok());
    let decoded = decoded.or_else(|| URL_SAFE_NO_PAD.decode(value).ok());
    all.extend(decoded.filter(|it| it.len() >= 8).map(|bytes| ("decoded".to_owned(), bytes)));
    Ok(all)
}

fn encodings(value: &[u8]) -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let hex = String::from_iter(value.iter().map(|byte| format!("{byte:02x}")));
    let plain = [("raw", value.to_vec()), ("hex", hex.to_uppercase().into()), ("hex", hex.into())];
    // Inside a longer text it may start at any of three bytes of a group. The letters that it
    // shares with its neighbours are left out.
    let shifts = [STANDARD_NO_PAD, URL_SAFE_NO_PAD].into_iter().flat_map(move |alphabet| {
        (0..3).map(move |shift: usize| {
            let text = alphabet.encode([&[0; 2][..shift], value].concat()).into_bytes();
            ("base64", text[(shift * 4).div_ceil(3)..(shift + value.len()) * 4 / 3].to_vec())
        })
    });
    plain.into_iter().chain(shifts)
}

fn from_hex(text: &[u8]) -> Option<Vec<u8>> {
    let digit = |letter: &u8| char::from(*letter).to_digit(16);
    text.chunks(2).map(|pair| Some((digit(&pair[0])? << 4 | digit(pair.get(1)?)?) as u8)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn form_in(secret: &[u8], memory: &[u8]) -> Option<String> {
        let secrets = Secrets::new(&[("file".to_owned(), secret.to_vec())]).unwrap();
        secrets.matcher.find(memory).first().map(|run| secrets.form(run.1).name.clone())
    }

    #[test]
    fn text_is_found_without_its_line_end_and_decoded() {
        assert_eq!(form_in(b"hunter22\r\n", b"=hunter22;").as_deref(), Some("raw"));
        assert_eq!(form_in(b"hunter22\n", b"68756E7465723232").as_deref(), Some("hex"));
        assert_eq!(form_in(b"68756e7465723232\n", b"hunter22").as_deref(), Some("decoded"));
        assert_eq!(form_in(b"hunter22\n", b"hunter21"), None);
    }

    #[test]
    fn what_cannot_be_searched_for_is_refused_without_being_quoted() {
        let damaged = b"-----BEGIN PRIVATE KEY-----\nc2VjcmV0\n-----END PRIVATE KEY-----\n";
        for file in [&b"abc\n"[..], b"", &[0; 32], damaged] {
            let refusal = format!("{:#}", spellings(file).unwrap_err());
            assert!(!refusal.contains("abc") && !refusal.contains("c2Vj"), "{refusal}");
        }
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn base64_is_found_wherever_it_starts(
            before in vec(any::<u8>(), 0..5), secret in vec(128..=255u8, 8..40), after in vec(any::<u8>(), 0..5),
        ) {
            let text = STANDARD.encode([&*before, &secret, &after].concat());
            prop_assert_eq!(form_in(&secret, text.as_bytes()), Some("base64".to_owned()));
        }
    }
}
