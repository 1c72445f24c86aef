//! Finds the access keys for a bucket.
//!
//! If the bucket's address names a profile, the keys come from that profile. Otherwise they come
//! from the environment, or else from the profile that `AWS_PROFILE` names, or else from the
//! default profile. No error message here contains a key or a token.

use std::env;
use std::path::PathBuf;

use configparser::ini::Ini;
use object_store::aws::AwsCredential;

use crate::encoding::decode_text;

/// The names of the key id, the secret key and the optional session token, both as environment
/// variables and as settings in a profile.
const CREDENTIAL_VARIABLE_NAMES: [&str; 3] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
];

/// The error message for an environment or an AWS profile that lacks the key id or the secret key.
const NO_CREDENTIALS_MESSAGE: &str = "no credentials";

/// Returns the access keys from the AWS `profile`. If that is `None`, takes them from the
/// environment, or else from the profile in `AWS_PROFILE` or the default one. The error says why
/// none were found.
pub(super) fn find_credentials(profile: Option<&str>) -> Result<AwsCredential, String> {
    if let Some(profile) = profile {
        return from_profile(profile);
    }
    match credentials_from_id_secret_and_token(
        CREDENTIAL_VARIABLE_NAMES.map(|name| env::var(name).ok()),
    ) {
        Err(NO_CREDENTIALS_MESSAGE) => {}
        found => return found.map_err(|problem| format!("the environment has {problem}")),
    }
    if let Some(profile) = env::var("AWS_PROFILE").ok().filter(|name| !name.is_empty()) {
        return from_profile(&profile);
    }
    from_profile("default").map_err(|problem| {
        format!(
            "the environment has no credentials, and {problem}. Set AWS_ACCESS_KEY_ID and \
             AWS_SECRET_ACCESS_KEY, or name a profile in the bucket's address"
        )
    })
}

/// Returns the keys of `profile`, from `~/.aws/credentials` or else from `~/.aws/config`.
/// Environment variables can name other files.
fn from_profile(profile: &str) -> Result<AwsCredential, String> {
    let in_file = |variable: &str, default_path: &str, section: &str| {
        let named = env::var_os(variable).filter(|file| !file.is_empty());
        let default_path = || Some(env::home_dir()?.join(default_path));
        let file = named
            .map(PathBuf::from)
            .or_else(default_path)
            .unwrap_or_default();
        crate::needed_files::note(&file);
        let bytes = std::fs::read(&file)
            .map_err(|cause| format!("the credentials in {file:?} cannot be read: {cause}"))?;
        parse_profile(&bytes, section)
            .map_err(|problem| format!("the profile {profile:?} in {file:?} has {problem}"))
    };
    let section = match profile {
        "default" => profile.to_owned(),
        _ => format!("profile {profile}"),
    };
    in_file("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials", profile)
        .or_else(|problem| in_file("AWS_CONFIG_FILE", ".aws/config", &section).or(Err(problem)))
}

/// Parses `bytes` as an INI file, and returns the keys in the section named `profile`.
fn parse_profile(bytes: &[u8], profile: &str) -> Result<AwsCredential, &'static str> {
    let mut ini = Ini::new_cs();
    ini.set_default_section("");
    // Turn off inline comments, because a secret may contain `#` or `;`.
    ini.set_inline_comment_symbols(Some(&[]));
    let text = decode_text(bytes).ok();
    let sections = text.and_then(|text| ini.read(text).ok());
    let sections = sections.ok_or("no credentials, since the file is not in INI form")?;
    credentials_from_id_secret_and_token(CREDENTIAL_VARIABLE_NAMES.map(|name| {
        let mut settings = sections.get(profile)?.iter();
        let (_, value) = settings.find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        value.clone()
    }))
}

/// Builds credentials from the key id, the secret key and the optional session token, in that
/// order. Fails if either key is missing or empty, or if the key id or token cannot be sent in an
/// HTTP header.
fn credentials_from_id_secret_and_token(
    values: [Option<String>; 3],
) -> Result<AwsCredential, &'static str> {
    let [Some(key_id), Some(secret_key), token] =
        values.map(|value| value.filter(|text| !text.is_empty()))
    else {
        return Err(NO_CREDENTIALS_MESSAGE);
    };
    // The key id and the token are sent in HTTP headers, which allow only ASCII.
    let is_plain = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
    if !is_plain(&key_id) || !token.iter().all(is_plain) {
        return Err("credentials with a space or a character that is not ASCII");
    }
    Ok(AwsCredential {
        key_id,
        secret_key,
        token,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_is_found_in_a_file_as_editors_save_it() {
        let text = "\u{feff}# keys\r\n[default]\r\naws_access_key_id=d\r\naws_secret_access_key=e\r\n\
                    \r\n[Work]\r\nAWS_ACCESS_KEY_ID = id \r\n; old\r\naws_secret_access_key = a#b;c=\r\n";
        let found = parse_profile(text.as_bytes(), "Work").unwrap();
        assert_eq!((&*found.key_id, &*found.secret_key), ("id", "a#b;c="));
        assert_eq!(
            parse_profile(text.as_bytes(), "default").unwrap().key_id,
            "d"
        );
        assert!(parse_profile(text.as_bytes(), "other").is_err());
        let odd = b"[p]\naws_access_key_id=\xc3\xa9\naws_secret_access_key=s";
        assert!(parse_profile(odd, "p").is_err());
    }
}
