//! All registers, as GDB's remote protocol wants them: a target description, and their bytes in its order.

use std::fmt::Write;
use std::ops::Range;
use std::sync::LazyLock;

use super::registers::{Reg, Registers};

/// Where a register's value is kept.
#[derive(Clone, Copy)]
enum Storage {
    General(Reg),
    Constant(u64),
    /// So many bytes at this offset of the `xsave` area.
    Extended(usize, usize),
    /// The x87 tag word, which that area has in a short form.
    Tags,
}

struct DescribedRegister {
    feature: &'static str,
    name: String,
    size: usize,
    kind: &'static str,
    storage: Storage,
}

/// The `xsave` area's bit set of the parts that are in use.
const PARTS_IN_USE: usize = 512;
/// What tracing leaves in the flags: the trap flag and the resume flag.
const TRACING_FLAGS: u64 = 0x1_0100;

const FLAGS_TYPE: &str = r#"<flags id="i386_eflags" size="4"><field name="CF" start="0" end="0"/><field name="PF" start="2" end="2"/><field name="AF" start="4" end="4"/><field name="ZF" start="6" end="6"/><field name="SF" start="7" end="7"/><field name="IF" start="9" end="9"/><field name="DF" start="10" end="10"/><field name="OF" start="11" end="11"/></flags>"#;

fn vector_type() -> String {
    let views = [
        ("v4_float", "ieee_single", 4),
        ("v2_double", "ieee_double", 2),
        ("v16_int8", "int8", 16),
        ("v8_int16", "int16", 8),
        ("v4_int32", "int32", 4),
        ("v2_int64", "int64", 2),
    ];
    let vectors = views.map(|(name, element, count)| {
        format!(r#"<vector id="{name}" type="{element}" count="{count}"/>"#)
    });
    let fields = views.map(|(name, ..)| format!(r#"<field name="{name}" type="{name}"/>"#));
    format!(
        r#"{}<union id="vec128">{}<field name="uint128" type="uint128"/></union><vector id="v2ui128" type="uint128" count="2"/>"#,
        vectors.concat(),
        fields.concat()
    )
}

/// The offset of a part of the `xsave` area, if this processor has it.
fn part(number: u32, is_there: bool) -> Option<usize> {
    is_there.then(|| crate::sys::cpuid(0xd, number).ebx as usize)
}

static ALL: LazyLock<Vec<DescribedRegister>> = LazyLock::new(|| {
    use Reg::*;
    let mut all = Vec::new();
    let mut add =
        |feature: &'static str, name: String, size: usize, kind: &'static str, storage: Storage| {
            all.push(DescribedRegister { feature, name, size, kind, storage })
        };
    for register in
        [Rax, Rbx, Rcx, Rdx, Rsi, Rdi, Rbp, Rsp, R8, R9, R10, R11, R12, R13, R14, R15, Pc, Flags]
    {
        let (size, kind) = match register {
            Rbp | Rsp => (8, "data_ptr"),
            Pc => (8, "code_ptr"),
            Flags => (4, "i386_eflags"),
            _ => (8, "int64"),
        };
        add(
            "core",
            Registers::NAMES[register as usize].to_owned(),
            size,
            kind,
            Storage::General(register),
        );
    }
    for (name, selector) in [("cs", 0x33), ("ss", 0x2b), ("ds", 0), ("es", 0), ("fs", 0), ("gs", 0)]
    {
        add("core", name.to_owned(), 4, "int32", Storage::Constant(selector));
    }
    (0..8).for_each(|index| {
        add("core", format!("st{index}"), 10, "i387_ext", Storage::Extended(32 + 16 * index, 10))
    });
    for (name, offset, size) in [
        ("fctrl", 0, 2),
        ("fstat", 2, 2),
        ("ftag", 4, 1),
        ("fiseg", 12, 4),
        ("fioff", 8, 4),
        ("foseg", 20, 4),
        ("fooff", 16, 4),
        ("fop", 6, 2),
    ] {
        add(
            "core",
            name.to_owned(),
            4,
            "int",
            if name == "ftag" { Storage::Tags } else { Storage::Extended(offset, size) },
        );
    }
    (0..16).for_each(|index| {
        add("sse", format!("xmm{index}"), 16, "vec128", Storage::Extended(160 + 16 * index, 16))
    });
    add("sse", "mxcsr".to_owned(), 4, "int", Storage::Extended(24, 4));
    add("linux", "orig_rax".to_owned(), 8, "int", Storage::Constant(u64::MAX));
    add("segments", "fs_base".to_owned(), 8, "int", Storage::General(ThreadPointer));
    add("segments", "gs_base".to_owned(), 8, "int", Storage::Constant(0));
    if let Some(upper) = part(2, is_x86_feature_detected!("avx")) {
        (0..16).for_each(|index| {
            add(
                "avx",
                format!("ymm{index}h"),
                16,
                "uint128",
                Storage::Extended(upper + 16 * index, 16),
            )
        });
    }
    if let [Some(masks), Some(upper), Some(more)] =
        [5, 6, 7].map(|number| part(number, is_x86_feature_detected!("avx512f")))
    {
        let of_more = |index: usize, from: usize, size: usize| {
            Storage::Extended(more + 64 * (index - 16) + from, size)
        };
        (16..32).for_each(|index| {
            add("avx512", format!("xmm{index}"), 16, "vec128", of_more(index, 0, 16))
        });
        (16..32).for_each(|index| {
            add("avx512", format!("ymm{index}h"), 16, "uint128", of_more(index, 16, 16))
        });
        (0..8).for_each(|index| {
            add("avx512", format!("k{index}"), 8, "uint64", Storage::Extended(masks + 8 * index, 8))
        });
        (0..16).for_each(|index| {
            add(
                "avx512",
                format!("zmm{index}h"),
                32,
                "v2ui128",
                Storage::Extended(upper + 32 * index, 32),
            )
        });
        (16..32).for_each(|index| {
            add("avx512", format!("zmm{index}h"), 32, "v2ui128", of_more(index, 32, 32))
        });
    }
    all
});

/// See "Target Descriptions" in GDB's manual.
pub fn target_description() -> &'static str {
    static XML: LazyLock<String> = LazyLock::new(|| {
        let mut xml = r#"<?xml version="1.0"?><target version="1.0"><architecture>i386:x86-64</architecture><osabi>GNU/Linux</osabi>"#.to_owned();
        for registers in ALL.chunk_by(|a, b| a.feature == b.feature) {
            let types = match registers[0].feature {
                "core" => FLAGS_TYPE.to_owned(),
                "sse" | "avx512" => vector_type(),
                _ => String::new(),
            };
            let _ =
                write!(xml, r#"<feature name="org.gnu.gdb.i386.{}">{types}"#, registers[0].feature);
            for DescribedRegister { name, size, kind, .. } in registers {
                let _ = write!(xml, r#"<reg name="{name}" bitsize="{}" type="{kind}"/>"#, 8 * size);
            }
            xml += "</feature>";
        }
        xml + "</target>"
    });
    &XML
}

pub const TARGET_TRIPLE: &str = "x86_64-pc-linux-gnu";

/// All that a thread has in its registers.
#[derive(Clone, Default)]
pub struct RegisterFile {
    pub general: Registers,
    /// The `xsave` area. What it lacks reads as zero.
    pub extended: Vec<u8>,
}

impl RegisterFile {
    /// Where a register, by its number in the description, lies in [`Self::to_bytes`].
    pub fn bytes_of(number: usize) -> Option<Range<usize>> {
        let start = ALL.iter().take(number).map(|register| register.size).sum();
        Some(start..start + ALL.get(number)?.size)
    }

    /// The length of the registers that GDB assumes without a description. Ours begin with the same.
    pub fn undescribed_length() -> usize {
        let is_assumed = |register: &&DescribedRegister| !register.feature.starts_with("avx");
        ALL.iter().take_while(is_assumed).map(|register| register.size).sum()
    }

    /// Each register of the x87 stack is empty or else, for want of more, valid.
    fn tags(&self) -> u64 {
        let in_use = self.extended.get(4).copied().unwrap_or(0);
        (0..8).filter(|index| in_use >> index & 1 == 0).map(|index| 0b11 << (2 * index)).sum()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for DescribedRegister { size, storage, .. } in ALL.iter() {
            let end = bytes.len() + size;
            match *storage {
                Storage::General(Reg::Flags) => {
                    bytes.extend((self.general[Reg::Flags] & !TRACING_FLAGS).to_le_bytes())
                }
                Storage::General(register) => bytes.extend(self.general[register].to_le_bytes()),
                Storage::Constant(value) => bytes.extend(value.to_le_bytes()),
                Storage::Tags => bytes.extend(self.tags().to_le_bytes()),
                Storage::Extended(offset, size) => {
                    bytes.extend(self.extended.get(offset..offset + size).unwrap_or_default())
                }
            }
            bytes.resize(end, 0);
        }
        bytes
    }

    /// The other way round. Registers after the end of `bytes` stay as they are.
    pub fn set_from(&mut self, mut bytes: &[u8]) {
        for DescribedRegister { feature, size, storage, .. } in ALL.iter() {
            let Some(value) = bytes.split_off(..*size) else { return };
            match *storage {
                Storage::General(register) => {
                    self.general[register] =
                        value.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))
                }
                Storage::Extended(offset, size)
                    if self
                        .extended
                        .get(offset..offset + size)
                        .is_some_and(|old| old != &value[..size]) =>
                {
                    self.extended[offset..offset + size].copy_from_slice(&value[..size]);
                    let parts = if *feature == "avx512" {
                        0xe7
                    } else if *feature == "avx" {
                        0b111
                    } else {
                        0b11
                    };
                    self.extended
                        .get_mut(PARTS_IN_USE)
                        .into_iter()
                        .for_each(|in_use| *in_use |= parts);
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn registers_come_back_from_their_bytes() {
        let file = RegisterFile {
            general: Registers::default().at(0x1234).with_sp(8),
            extended: (0..4096).map(|index| (index % 251) as u8).collect(),
        };
        let mut other = RegisterFile { extended: vec![0; 4096], ..RegisterFile::default() };
        other.extended[4] = file.extended[4];
        other.set_from(&file.to_bytes());
        assert_eq!(other.to_bytes(), file.to_bytes());
        assert_eq!(file.to_bytes()[RegisterFile::bytes_of(16).unwrap()], 0x1234_u64.to_le_bytes());
    }
}
