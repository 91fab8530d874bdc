//! The private numbers of a key. The rest of its file is public, and would match harmless memory.

use anyhow::{Result, anyhow, bail, ensure};
use num_bigint::BigUint;
use pkcs8::der::Decode;
use pkcs8::der::asn1::{OctetStringRef, UintRef};
use ssh_key::private::KeypairData;

/// A number's name, and its bytes as its format stores them.
pub type Number = (&'static str, Vec<u8>);

const ENCRYPTED: &str = "this key is encrypted; use a throwaway key without a passphrase";
const UNKNOWN: &str = "this private key cannot be read; give its private bytes in a file instead";

/// The numbers of every private key in a PEM, DER or OpenSSH file. None if it is no such file.
pub fn private_numbers(file: &[u8]) -> Result<Vec<Number>> {
    if memchr::memmem::find(file, b"-----BEGIN ").is_none() {
        let is_encrypted = || pkcs8::der::asn1::AnyRef::from_der(file).is_ok() && is_pkcs5(file);
        ensure!(!is_encrypted(), ENCRYPTED);
        return Ok(from_der(file).unwrap_or_default());
    }
    let mut numbers = Vec::new();
    // The parser's errors quote their input.
    for block in pem::parse_many(file).map_err(|_| anyhow!(UNKNOWN))? {
        let is_encrypted = block.headers().get("Proc-Type").is_some();
        match block.tag() {
            tag if !tag.ends_with("PRIVATE KEY") => {}
            tag if is_encrypted || tag.starts_with("ENCRYPTED") => bail!(ENCRYPTED),
            "OPENSSH PRIVATE KEY" => numbers.extend(from_openssh(block.contents())?),
            _ => numbers.extend(from_der(block.contents()).ok_or(anyhow!(UNKNOWN))?),
        }
    }
    ensure!(!numbers.is_empty(), "this PEM file holds no private key; name the key's own file");
    Ok(numbers)
}

/// Whether DER data opens with the identifier of a password-based encryption scheme.
fn is_pkcs5(file: &[u8]) -> bool {
    const PKCS5: [u8; 8] = [0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x05];
    file.windows(PKCS5.len()).take(16).any(|window| window == PKCS5)
}

fn from_der(der: &[u8]) -> Option<Vec<Number>> {
    if let Ok(key) = pkcs1::RsaPrivateKeyRef::from_der(der) {
        let numbers = [key.private_exponent, key.prime1, key.prime2, key.coefficient];
        return Some(rsa(numbers.map(|number| number.as_bytes())));
    }
    if let Ok(key) = sec1::EcPrivateKey::from_der(der) {
        return Some(vec![("private scalar", key.private_key.to_vec())]);
    }
    // OpenSSL's own format for DSA: a version, p, q, g, the public number and the private one.
    if let Ok([_, _, _, _, _, private]) = Vec::<UintRef>::from_der(der).as_deref() {
        return Some(vec![("private number", private.as_bytes().to_vec())]);
    }
    let inner = pkcs8::PrivateKeyInfoRef::from_der(der).ok()?.private_key.as_bytes();
    let seed = || Some(("seed", <&OctetStringRef>::from_der(inner).ok()?.as_bytes().to_vec()));
    let number = || Some(("private number", UintRef::from_der(inner).ok()?.as_bytes().to_vec()));
    from_der(inner).or_else(|| Some(vec![seed().or_else(number)?]))
}

fn from_openssh(content: &[u8]) -> Result<Vec<Number>> {
    let key = ssh_key::PrivateKey::from_bytes(content).map_err(|_| anyhow!(UNKNOWN))?;
    Ok(match key.key_data() {
        KeypairData::Rsa(pair) => {
            let key = pair.private();
            rsa([key.d(), key.p(), key.q(), key.iqmp()].map(|number| number.as_bytes()))
        }
        KeypairData::Ecdsa(pair) => vec![("private scalar", pair.private_key_bytes().to_vec())],
        KeypairData::Ed25519(pair) => vec![("seed", pair.private.to_bytes().to_vec())],
        KeypairData::Dsa(pair) => vec![("private number", pair.private().as_bytes().to_vec())],
        KeypairData::Encrypted(_) => bail!(ENCRYPTED),
        _ => bail!(UNKNOWN),
    })
}

/// With the two exponents that a library derives if the file lacks them.
fn rsa(numbers: [&[u8]; 4]) -> Vec<Number> {
    let [d, p, q, coefficient] = numbers.map(BigUint::from_bytes_be);
    let reduced = |prime: &BigUint| if prime.bits() > 1 { &d % (prime - 1u8) } else { d.clone() };
    let (dp, dq) = (reduced(&p), reduced(&q));
    let names = ["RSA d", "RSA p", "RSA q", "RSA coefficient", "RSA dp", "RSA dq"];
    names.into_iter().zip([d, p, q, coefficient, dp, dq].map(|it| it.to_bytes_be())).collect()
}
