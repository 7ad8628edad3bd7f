//! Measures how much of the kernel's limits each program uses, so that tests can keep room for new features.

use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::io::Write;

use aya_obj::generated::bpf_insn;

use crate::object::failed;
use crate::{Error, Object};

const FRAME_POINTER: u8 = 10;
const CLASS: u8 = 0x07;
const LOAD: u8 = 0x01;
const STORES: [u8; 2] = [0x02, 0x03];
const MOVE_REGISTER: u8 = 0xbf;
const ADD_CONSTANT: u8 = 0x07;
const CALL: u8 = 0x85;
const LOAD_WIDE: u8 = 0x18;
/// The source registers that mark a call of a BPF function, and the address of a callback.
const PSEUDO_CALL: u8 = 1;
const PSEUDO_FUNCTION: u8 = 4;
/// Linux 6.1 rounds each function's stack up to a multiple of this.
const FRAME_ALIGNMENT: u32 = 32;
/// The kernel keeps a `bpf_loop`'s three registers on the stack of the function that calls it.
const BPF_LOOP: i32 = 181;
const BPF_LOOP_STACK: u32 = 24;

/// What one program uses of each limit.
#[derive(Clone, Debug)]
pub struct ProgramSize {
    pub name: String,
    /// The bytes of stack of its largest chain of calls.
    pub stack: u32,
    pub maps: u32,
    /// The functions in its longest chain of calls.
    pub call_depth: u32,
    /// The instructions that this kernel's verifier has walked.
    pub verified_instructions: u32,
}

impl ProgramSize {
    /// Each measure with its name and the kernel's limit.
    fn measures(&self) -> [(&'static str, u32, u32); 4] {
        [
            ("stack", self.stack, 512),
            ("maps", self.maps, 64),
            ("call depth", self.call_depth, 8),
            ("verified instructions", self.verified_instructions, 1_000_000),
        ]
    }

    /// Whether at least a quarter of each limit is free, or an eighth of the maps. Every kernel counts those alike.
    pub fn has_headroom(&self) -> bool {
        self.measures()
            .iter()
            .all(|(name, used, limit)| 8 * used <= if *name == "maps" { 7 } else { 6 } * limit)
    }
}

impl fmt::Display for ProgramSize {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:<16}", self.name)?;
        self.measures().iter().try_for_each(|(name, used, limit)| {
            write!(out, "  {name} {used:>width$}/{limit}", width = limit.to_string().len())
        })
    }
}

/// For tests: prints the sizes, and panics if a program lacks headroom.
pub fn require_headroom(sizes: &[ProgramSize]) {
    let table: String = sizes.iter().map(|size| format!("{size}\n")).collect();
    // Unlike eprintln, this is not hidden for a test that passes.
    let _ = std::io::stderr().write_all(format!("\n{table}").as_bytes());
    let tight: Vec<_> = sizes.iter().filter(|size| !size.has_headroom()).map(|size| &size.name).collect();
    assert!(!sizes.is_empty() && tight.is_empty(), "too little of a limit is free in {tight:?}");
}

/// Where the instruction at `at` calls a function or takes its address, if it does.
fn callee(at: usize, instruction: &bpf_insn) -> Option<usize> {
    let kind = (instruction.code, instruction.src_reg());
    [(CALL, PSEUDO_CALL), (LOAD_WIDE, PSEUDO_FUNCTION)]
        .contains(&kind)
        .then(|| (at + 1).wrapping_add_signed(instruction.imm as isize))
}

/// The stack of one function: the lowest offset from the frame pointer that it uses.
fn frame_size(function: &[bpf_insn]) -> u32 {
    let offsets = function.iter().enumerate().map(|(at, it)| match it.code & CLASS {
        LOAD if it.src_reg() == FRAME_POINTER => it.off.into(),
        class if STORES.contains(&class) && it.dst_reg() == FRAME_POINTER => it.off.into(),
        _ if it.code == MOVE_REGISTER && it.src_reg() == FRAME_POINTER => function[at..]
            .iter()
            .find(|next| next.code == ADD_CONSTANT && next.dst_reg() == it.dst_reg())
            .map_or(0, |next| next.imm),
        _ => 0,
    });
    let loops = function.iter().any(|it| (it.code, it.src_reg(), it.imm) == (CALL, 0, BPF_LOOP));
    let size = offsets.min().unwrap_or(0).unsigned_abs() + if loops { BPF_LOOP_STACK } else { 0 };
    size.max(1).next_multiple_of(FRAME_ALIGNMENT)
}

/// The most stack, and the most functions, in any chain of calls from the function at `start`. `ends` has the end of
/// each function by its start.
fn deepest(program: &[bpf_insn], ends: &BTreeMap<usize, usize>, start: usize) -> (u32, u32) {
    let function = &program[start..ends[&start]];
    let callees: HashSet<_> = (start..).zip(function).filter_map(|(at, it)| callee(at, it)).collect();
    let below = callees.into_iter().map(|callee| deepest(program, ends, callee));
    let (stack, depth) = below.fold((0, 0), |most, it| (it.0.max(most.0), it.1.max(most.1)));
    (stack + frame_size(function), depth + 1)
}

fn stack_and_depth(program: &[bpf_insn]) -> (u32, u32) {
    let mut starts: Vec<_> = program.iter().enumerate().filter_map(|(at, it)| callee(at, it)).collect();
    starts.extend([0, program.len()]);
    starts.sort_unstable();
    starts.dedup();
    deepest(program, &starts.windows(2).map(|pair| (pair[0], pair[1])).collect(), 0)
}

impl Object {
    /// Loads every program, and measures each. `bytes` must be the object file that this was loaded from.
    pub fn program_sizes(&mut self, bytes: &[u8]) -> Result<Vec<ProgramSize>, Error> {
        self.verify_all()?;
        let mut parsed = aya_obj::Object::parse(bytes).map_err(|error| failed("read the object", &error))?;
        let sections = parsed.functions.keys().map(|(section, _)| *section).collect();
        parsed.relocate_calls(&sections).map_err(|error| failed("link the programs", &error))?;
        let sizes = self.ebpf.programs().map(|(name, program)| {
            let described = program.info().and_then(|info| Ok((info.map_ids()?, info)));
            let (maps, info) = described.map_err(|error| failed(format!("describe {name}"), &error))?;
            let (stack, call_depth) =
                stack_and_depth(&parsed.functions[&parsed.programs[name].function_key()].instructions);
            Ok(ProgramSize {
                name: name.into(),
                stack,
                maps: maps.map_or(u32::MAX / 4, |maps| maps.len() as u32),
                call_depth,
                verified_instructions: info.verified_instruction_count().unwrap_or(u32::MAX / 4),
            })
        });
        let mut sizes = sizes.collect::<Result<Vec<_>, Error>>()?;
        sizes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(sizes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn instruction(code: u8, [destination, source]: [u8; 2], off: i16, imm: i32) -> bpf_insn {
        let (_bitfield_align_1, _bitfield_1) = ([], bpf_insn::new_bitfield_1(destination, source));
        bpf_insn { code, _bitfield_align_1, _bitfield_1, off, imm }
    }

    #[test]
    fn the_stack_is_that_of_the_largest_chain_and_the_depth_that_of_the_longest() {
        let store = |offset| instruction(0x7b, [FRAME_POINTER, 1], offset, 0);
        let call = |distance| instruction(CALL, [0, PSEUDO_CALL], 0, distance);
        let program = [
            &[store(-8), call(1), call(2)][..],
            &[
                instruction(MOVE_REGISTER, [2, FRAME_POINTER], 0, 0),
                instruction(ADD_CONSTANT, [2, 0], 0, -200),
            ],
            &[call(0)],
            &[store(-40)],
        ];
        assert_eq!(stack_and_depth(&program.concat()), (32 + 224, 3));
    }

    #[test]
    fn a_part_of_each_limit_must_be_free() {
        let full = ProgramSize {
            name: "".into(),
            stack: 384,
            maps: 56,
            call_depth: 6,
            verified_instructions: 750_000,
        };
        assert!(full.has_headroom());
        let over = [
            ProgramSize { stack: 385, ..full.clone() },
            ProgramSize { maps: 57, ..full.clone() },
            ProgramSize { call_depth: 7, ..full.clone() },
            ProgramSize { verified_instructions: 750_001, ..full.clone() },
        ];
        assert!(!over.iter().any(ProgramSize::has_headroom));
    }
}
