//! Tests of reading, writing and editing `lrcfs.toml`.

use super::*;

fn sample() -> Settings {
    let disks = ["shard-00", "/mnt/disque à 2", "/a \"b\"\\\n'c'\u{1b}"];
    Settings {
        store: Some(StoreId(std::array::from_fn(|at| at as u8 * 17))),
        disks: disks.map(DiskLocation::from).into(),
        heal: Heal::Read,
        rate: NonZeroU64::new(20 << 20),
        alerts: AlertCommands {
            on_health_change: Some("echo \"$LRCFS_HEALTH\"".to_owned()),
            on_event: Some("logger 'two\nlines'".to_owned()),
        },
        outage_timeout: Some(Duration::MAX),
        compression: Compression::OFF,
        memory: Some(100_000_001),
        snapshot_folder: Some("7".to_owned()),
        snapshot_access: SnapshotAccess::Owner,
        is_snapshot_folder_listed: true,
        snapshots: SnapshotRetention([24, 0, 4, 0]),
    }
}

fn parse(bytes: &[u8]) -> Result<Settings> {
    Settings::parse(bytes, Path::new("lrcfs.toml"))
}

#[test]
fn a_written_file_reads_back_however_an_editor_saved_it() {
    let clean = sample().render().unwrap();
    for text in [clean.replace('\n', "\r\n"), clean] {
        for text in [format!("\u{FEFF}{text}"), text] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            let forms: [Vec<u8>; 3] = [
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
                text.clone().into(),
            ];
            for bytes in forms {
                assert_eq!(parse(&bytes), Ok(sample()));
            }
        }
    }
}

#[test]
fn only_the_disks_are_needed_and_their_paths_are_tidied() {
    let settings = parse(br#"disks = ["./a/", "/b//c/."]"#).unwrap();
    let disks: Vec<_> = settings
        .disks
        .iter()
        .map(|disk| disk.as_path_or_url().as_os_str())
        .collect();
    assert_eq!(disks, ["a", "/b/c"]);
    assert_eq!((settings.store, settings.heal), (None, Heal::Auto));
}

#[test]
fn keywords_are_read_in_any_case_and_paths_and_commands_keep_theirs() {
    let text = b"DISKS = ['Bay']\nHeal = 'OFF'\nRate = '2MIB/S'\nOn_Health_Change = 'Ring'\n\
                 Outage_Timeout = 'Forever'\nMemory = '128mib'\nSnapshot_Folder = 'Past'\n\
                 Snapshot_Access = 'Owner'\nSnapshot_Folder_Listed = 'True'\n[Snapshots]\nDAILY = 7\nmonthly = '2'";
    let wanted = Settings {
        memory: Some(128 << 20),
        store: None,
        disks: vec!["Bay".into()],
        heal: Heal::Off,
        rate: NonZeroU64::new(2 << 20),
        alerts: AlertCommands {
            on_health_change: Some("Ring".to_owned()),
            on_event: None,
        },
        outage_timeout: Some(Duration::MAX),
        compression: Compression::ZSTD,
        snapshot_folder: Some("Past".to_owned()),
        snapshot_access: SnapshotAccess::Owner,
        is_snapshot_folder_listed: true,
        snapshots: SnapshotRetention([0, 7, 0, 2]),
    };
    assert_eq!(parse(text), Ok(wanted));
}

#[test]
fn a_mistake_names_its_line_and_the_remedy() {
    let cases: [(&[u8], &str); 23] = [
        (
            b"snapshot_access = 'root'",
            "line 1: snapshot_access must be",
        ),
        (
            b"snapshot_folder_listed = 1",
            "line 1: snapshot_folder_listed must be",
        ),
        (b"memory = '1MiB'", "line 1: memory must be"),
        (b"memory = 256", "line 1: memory must be"),
        (b"outage_timeout = -1", "line 1: outage_timeout must be"),
        (b"outage_timeout = '5m'", "line 1: outage_timeout must be"),
        ("disks\u{A0}= ['a']".as_bytes(), "holds U+00A0"),
        (
            "disks = ['a']\nheal = '\u{FF4F}ff'".as_bytes(),
            "holds U+FF4F",
        ),
        (b"```toml\ndisks = ['a']\n```", "delete this Markdown fence"),
        (
            b"disks = ['a']\nheal = 'off'\nHEAL = 'auto'",
            "line 3: heal is set twice",
        ),
        (
            b"disks = ['a']\n\nhael = 'off'",
            r#"line 3: unknown key "hael"; did you mean "heal"?"#,
        ),
        (
            b"\n[Disk]\npath = 'a'",
            r#"line 2: unknown key "Disk"; did you mean "disks"?"#,
        ),
        (
            b"encryption = 1",
            r#"line 1: unknown key "encryption"; the keys are store,"#,
        ),
        (b"disks = ['a']\nheal = 'on'", "line 2: heal must be"),
        (
            b"disks = ['a']\nheal = off",
            "line 2: this is not valid TOML",
        ),
        (b"#\nstore = 'abc'", "line 2: store must be 32"),
        (b"disks = 'a'", "line 1: disks must be a list"),
        (b"disks = [\n'a',\n7]", "line 3: disks must be a list"),
        (
            b"disks = [\n'a',\n'./a/']",
            r#"line 3: "a" is listed twice"#,
        ),
        (b"disks = ['.']", "line 1: the store's own folder"),
        (b"\ndisks = []", "line 2: no disk is listed"),
        (b"", "toml\": no disk is listed"),
        (b"#\n# caf\xE9", "line 2: this is not text"),
    ];
    for (text, wanted) in cases {
        let message = parse(text).unwrap_err().to_string();
        assert!(message.contains(wanted), "{message}");
    }
}

#[test]
fn a_file_cut_short_anywhere_is_refused_or_names_every_disk() {
    let text = sample().render().unwrap();
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        for len in 0..bytes.len() {
            let settings = parse(&bytes[..len]).ok();
            assert!(settings.is_none_or(|settings| settings.disks == sample().disks));
        }
    }
}

fn edited(text: &str, assignments: &[(&str, &str)]) -> String {
    assignments
        .iter()
        .fold(text.to_owned(), |text, (key, value)| {
            Assignment::new(key, value).unwrap().apply_to(&text)
        })
}

#[test]
fn an_edit_changes_only_its_value_and_keeps_every_comment() {
    let before = "# top\ndisks = ['a']\n# why slow\nRATE = '1MiB' # for now\n\
                  # small box\nmemory = '64MB' # tight\n\n[Snapshots]\nDaily = 7 # a week\n# end\n";
    let changes = [
        ("rate", "5MiB"),
        ("memory", ""),
        ("snapshots.daily", "9"),
        ("SNAPSHOTS.hourly", "2"),
        ("on_event", "300"),
    ];
    let after = "# top\ndisks = ['a']\n# why slow\nRATE = \"5MiB\" # for now\non_event = \"300\"\n\
                 # small box\n# tight\n\n[Snapshots]\nDaily = 9 # a week\nhourly = 2\n# end\n";
    assert_eq!(edited(before, &changes), after);
}

#[test]
fn a_count_of_snapshots_is_set_and_reset_however_its_table_is_written() {
    for table in [
        "",
        "snapshots = { daily = 7 }",
        "snapshots.daily = 7",
        "[snapshots]\ndaily = 7",
    ] {
        let changes = [
            ("snapshots.weekly", "4"),
            ("snapshots.daily", ""),
            ("heal", "off"),
        ];
        let text = edited(&format!("disks = ['a']\n{table}"), &changes);
        let settings = parse(text.as_bytes()).unwrap();
        assert_eq!(
            (settings.snapshots.0, settings.heal),
            ([0, 0, 4, 0], Heal::Off),
            "{text}"
        );
    }
}

#[test]
fn a_value_stays_one_value_whatever_it_holds() {
    for command in [
        "a\"\ndisks = ['evil']",
        "\u{27}''",
        "\"\"\"\\",
        "# x",
        "a\r\nb",
        "\u{1b}[2J",
        " x ",
    ] {
        let text = edited("disks = ['a']", &[("on_event", command)]);
        let settings = parse(text.as_bytes()).unwrap();
        assert_eq!(settings.alerts.on_event.as_deref(), Some(command));
        assert_eq!(settings.disks, ["a".into()]);
    }
}

#[test]
fn a_bad_key_or_value_is_refused_with_the_remedy() {
    for (key, value, wanted) in [
        ("compression", "banana", "compression must be"),
        ("rate", "0", "rate must be"),
        ("snapshots.daily", "-1", "daily must be"),
        ("snapshots.dayly", "1", r#"did you mean "snapshots.daily"?"#),
        ("outage_timeout", "5m", "outage_timeout must be"),
        ("snapshot_folder", "a/b", "snapshot_folder must be"),
        ("disks", "a", "`add`"),
    ] {
        let error = Assignment::new(key, value).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Usage);
        assert!(error.to_string().contains(wanted), "{error}");
    }
}
