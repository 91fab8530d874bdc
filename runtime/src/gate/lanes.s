// The quick gates. lanes.rs explains them, and gate.s has the macros that they share with it.
// `LANE` and `WAY` are the offsets of the sealed values for the gate that is being assembled.

.pushsection .text.polytope_gate, "ax", @progbits

.macro QUICK_FUNCTION lane, way, personality
    .set THIS_WAY, \way
    .set LANE, {lane_size} * \lane
    .set WAY, LANE + {way_size} * \way
    .pushsection .rodata.polytope_lanes, "a", @progbits
    .long .Lquick\@ - polytope_quick_gates
    .popsection
    .balign 16
.Lquick\@:
    .cfi_startproc
    .cfi_personality 0x1b, \personality
.endm

// Leaves for `stranger` unless the caller has the expected rights. Zeroes ecx and edx.
.macro EXPECT_CALLER stranger
    xor ecx, ecx
    rdpkru
    cmp eax, [rip + {lanes} + WAY + {way_outside}]
    jne \stranger
.endm

// Writes the partition's PKRU. Needs ecx = edx = 0.
.macro RAISE
4:  mov eax, [rip + {lanes} + WAY + {way_inside}]
    wrpkru
    cmp eax, [rip + {lanes} + WAY + {way_inside}]
    jne 4b
.endm

// Writes the caller's PKRU after the statement `meanwhile`, and returns through the macro `epilogue`,
// which finds ecx and edx zeroed.
.macro LOWER_AND_RETURN epilogue, meanwhile:vararg
    xor ecx, ecx
    rdpkru
    xor eax, [rip + {lanes} + WAY + {way_change}]
    \meanwhile
    wrpkru
    sub eax, [rip + {lanes} + WAY + {way_outside}]
    or rax, fs:[{local} + {pending_exception}]
    jnz 5f
    .cfi_remember_state
    \epilogue
    ret
    .cfi_restore_state

    // An exception has stopped here, the callee has changed keys of its own, or something has jumped
    // to that write.
5:  rdpkru
    or eax, [rip + {mask}]
    xor eax, [rip + {lanes} + LANE + {lane_cleared}]
    wrpkru
    not eax
    and eax, [rip + {mask}]
    cmp eax, [rip + {lanes} + LANE + {lane_cleared}]
    jne 5b
    \epilogue
    cmp qword ptr fs:[{local} + {pending_exception}], 0
    jne {throw_pending}
    ret
.endm

.macro END_DECLARED
    mov rax, r10
    mov rdx, r11
    add rsp, 40
    .cfi_def_cfa_offset 8
.endm

.macro END_UNDECLARED
    mov rax, r10
    mov rdx, r11
    push qword ptr [rbx + {record_return}]
    .cfi_def_cfa_offset 8
    .cfi_offset rip, -8
    mov r11, rbx
    mov rbx, [r11 + {record_rbx}]
    .cfi_restore rbx
    mov [r11], rcx
.endm

// Takes rax, rdx and rcx in r8, r9 and r10. With integers only, r9 is -1 if there is a result, or 0.
.macro END_PRIVATE
    pop qword ptr fs:[{local} + {strand_shared}]
    .cfi_adjust_cfa_offset -8
    .if THIS_WAY == {keeping_integers}
    mov [rsp + 8 * r9 + FRAME_RAX], r8
    .irp register, RBX, R10, RDI, RSI, RDX, RCX, R8, R9, RAX, R11
    mov \register, [rsp + FRAME_\register - 8]
    .endr
    .elseif THIS_WAY == {keeping_all}
    call polytope_merge_results
    .else
    mov rax, r8
    mov rdx, r9
    .endif
    add rsp, BELOW_CALLER - 16
    .cfi_def_cfa_offset 8
.endm

// Into a library on the caller's stack, for a function without stack arguments. r11 is its entry.
// The ABI leaves r10 free, and afterwards all but the results and the preserved registers.
.macro DECLARED_GATE lane
    QUICK_FUNCTION \lane, {declared}, {quick_personality}
    // Microsoft's convention, which a declaration may not show, has its callee use four words.
    sub rsp, 40
    .cfi_def_cfa_offset 48
    mov [rsp + 32], rcx
    mov r10, rdx
    EXPECT_CALLER .Lstranger\@
    RAISE
    mov rcx, [rsp + 32]
    mov rdx, r10
    notrack call qword ptr [r11 + {entry_target}]
    mov r10, rax
    mov r11, rdx
    LOWER_AND_RETURN END_DECLARED

.Lstranger\@:
    .cfi_def_cfa_offset 48
    mov rcx, [rsp + 32]
    mov rdx, r10
    add rsp, 40
    .cfi_def_cfa_offset 8
    mov r11, [r11 + {entry_record}]
    jmp polytope_enter_keys
    .cfi_endproc
.endm

// The same for any function, whose record is in r11. It may have stack arguments, so the return
// address goes aside, as in the general gate.
.macro UNDECLARED_GATE lane
    QUICK_FUNCTION \lane, {undeclared}, {quick_personality}
    SPILL rax, FRAME_RAX
    SPILL rcx, FRAME_RCX
    mov r10, rdx
    EXPECT_CALLER .Lstranger\@

    // The record's key is the address above the slot, which no other gate uses in this bucket.
    FIND_BUCKET .Lstranger\@
    lea rdx, [rsp + 8]
    cmp [rax], rcx
    je 1f
    // A call that longjmp left is over if this one has its slot.
    cmp [rax], rdx
    jne .Lstranger\@
1:  .cfi_remember_state
    mov [rax], rdx
    mov [rax + {record_rbx}], rbx
    pop qword ptr [rax + {record_return}]
    .cfi_def_cfa_offset 0
    mov rbx, rax
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}
    xor edx, edx
    RAISE
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rsp + FRAME_RAX - FRAME_SIZE]
    mov rcx, [rsp + FRAME_RCX - FRAME_SIZE]
    mov rdx, r10
    notrack call r11

    mov r10, rax
    mov r11, rdx
    LOWER_AND_RETURN END_UNDECLARED
    .cfi_restore_state

.Lstranger\@:
    UNSPILL_ONE rax, FRAME_RAX
    UNSPILL_ONE rcx, FRAME_RCX
    mov rdx, r10
    jmp polytope_enter_keys
    .cfi_endproc
.endm

// The scratch registers but r11, which a thunk puts aside, and rbx.
.macro EACH_SCRATCH action
    \action rbx, FRAME_RBX
    \action r10, FRAME_R10
    \action rdi, FRAME_RDI
    \action rsi, FRAME_RSI
    \action rdx, FRAME_RDX
    \action rcx, FRAME_RCX
    \action r8, FRAME_R8
    \action r9, FRAME_R9
    \action rax, FRAME_RAX
.endm

// The unwinder finds the caller `size` bytes above the address that is stored at `rsp + place`.
.macro CALLER_BEYOND place, size
    .cfi_escape 0x0f, 7, 0x77, (\place) & 127 | 128, (\place) >> 7, 0x06, 0x23, (\size) & 127 | 128, (\size) >> 7
.endm

.macro BACK_TO_CALLERS_STACK place, size
    mov rsp, [rsp + \place]
    .cfi_def_cfa rsp, \size
.endm

.macro IF_FLAG flag, statement:vararg
    test r11b, \flag
    jz 7f
    \statement
7:
.endm

// From the shared stack onto the partition's own. Once the rights are raised, nothing is read from
// the caller's memory, so the registers that WRPKRU needs travel in others. The ways differ in
// what they keep for the caller:
//
//   keeping_nothing    The ABI lets the callee overwrite every scratch register.
//   keeping_integers   The callee touches only general registers. Its caller may know which.
//   keeping_all        Any other callee without stack arguments.
//   copying            A library's function of unknown signature, with its record in r11. This one
//                      reads the caller's stack, and so does not serve a hardened partition.
//
// The others take the offset of their entry in r11d. The first two return one integer at most.
.macro PRIVATE_GATE lane, way
    QUICK_FUNCTION \lane, \way, {quick_personality}
    .set HAS_FRAME, \way == {keeping_integers} || \way == {keeping_all}
    .if HAS_FRAME
    .set BELOW_CALLER, FRAME_SIZE
    EACH_SCRATCH SPILL
    .else
    .set BELOW_CALLER, LINK_SIZE + 8
    movq xmm8, rcx
    movq xmm9, rdx
    .endif
    .if \way == {copying}
    movq xmm10, rax
    .endif
    EXPECT_CALLER .Lstranger\@
    mov eax, [rip + {lanes} + LANE + {lane_number}]
    cmp fs:[rax], cx
    je .Lstranger\@
    .if \way == {copying}
    // r10 = the size of the caller's frame, if its call site is known
    mov r10, [rsp]
    mov eax, r10d
    and eax, {site_mask}
    lea rdx, [rip + {sites}]
    xor r10, [rdx + 8 * rax]
    rol r10, 64 - {site_bits}
    cmp r10, {unknown_argument_bytes}
    jae .Lstranger\@
    xor edx, edx
    .endif

    .cfi_remember_state
    .if HAS_FRAME
    lea rsp, [rsp + LINK_SIZE - FRAME_RETURN]
    .cfi_def_cfa_offset FRAME_SIZE - LINK_SIZE
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    .endif
    push qword ptr fs:[{local} + {strand_depth}]
    .cfi_adjust_cfa_offset 8
    push qword ptr fs:[{local} + {strand_shared}]
    .cfi_adjust_cfa_offset 8
    mov fs:[{local} + {strand_shared}], rsp
    .if \way == {keeping_integers}
    LOAD rbx, FRAME_RCX
    LOAD r10, FRAME_RDX
    .elseif \way == {keeping_all}
    EACH_VECTOR STORE_VECTOR
    movq xmm8, [rsp + FRAME_RCX]
    movq xmm9, [rsp + FRAME_RDX]
    movq xmm10, [rsp + FRAME_RAX]
    .endif

    BEGIN_ADMISSION
    RAISE
    mov ecx, [rip + {lanes} + LANE + {lane_number}]
    movzx ecx, word ptr fs:[rcx]
    FIND_HEAD
    xor rcx, [rip + {lanes} + LANE + {lane_tag}]
    CLAIM_STACK dword ptr [rip + {lanes} + LANE + {lane_rights}]
    xchg rcx, rsp
    END_ADMISSION
    .cfi_def_cfa rcx, BELOW_CALLER
    cld

    .if \way == {copying}
    // The arguments keep their alignment. What is copied too much lands in the red zone.
    .set CALLERS_STACK, {unknown_argument_bytes}
    lea rdx, [rsp - CALLERS_STACK - 8 - BELOW_CALLER]
    sub rdx, rcx
    and rdx, -{argument_alignment}
    lea rsp, [rcx + rdx + BELOW_CALLER]
    mov [rsp + CALLERS_STACK], rcx
    CALLER_BEYOND CALLERS_STACK, BELOW_CALLER
    lea rcx, [rcx + r10 + BELOW_CALLER]
1:  .irp n, 1, 2, 3, 4
    movups xmm11, [rcx - 16 * \n]
    movups [rcx + rdx - 16 * \n], xmm11
    .endr
    sub rcx, 64
    sub r10d, 64
    ja 1b
    movsxd rax, dword ptr [r11]
    add r11, rax
    .else
    // Any offset leads to one of the partition's entries.
    .set CALLERS_STACK, 8
    push rcx
    CALLER_BEYOND 0, BELOW_CALLER
    and r11d, [rip + {lanes} + WAY + {way_mask}]
    add r11, [rip + {lanes} + WAY + {way_table}]
    push qword ptr [r11 + {entry_results}]
    CALLER_BEYOND CALLERS_STACK, BELOW_CALLER
    .endif

    .if \way == {keeping_integers}
    mov rcx, rbx
    mov rdx, r10
    .else
    movq rcx, xmm8
    movq rdx, xmm9
    .endif
    .if \way == {keeping_all} || \way == {copying}
    movq rax, xmm10
    .endif
    .if \way == {copying}
    notrack call r11
    .else
    notrack call qword ptr [r11 + {entry_target}]
    .endif

    // Clears all that is no result, before anything outside can see it. r8 and r9 = rax and rdx
    mov r8, rax
    .if \way == {keeping_nothing} || \way == {keeping_integers}
    mov r9, [rsp]
    and r8, r9
    .else
    mov r9, rdx
    mov r10, rcx
    CLEAR_X87
    .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    xorps xmm\n, xmm\n
    .endr
    .endif
    .if \way == {keeping_all}
    mov r11, [rsp]
    call polytope_clear_by_flags
    .else
    xor r10d, r10d
    xor r11d, r11d
    .endif
    .if \way == {keeping_nothing}
    notrack call qword ptr [rip + {scrubbers} + 16]
    .elseif \way == {copying}
    xorps xmm2, xmm2
    xorps xmm3, xmm3
    notrack call qword ptr [rip + {scrubbers}]
    .endif
    xor esi, esi
    xor edi, edi
    LOWER_AND_RETURN END_PRIVATE, BACK_TO_CALLERS_STACK CALLERS_STACK, BELOW_CALLER
    .cfi_restore_state

.Lstranger\@:
    .if HAS_FRAME
    UNSPILL
    .else
    movq rcx, xmm8
    movq rdx, xmm9
    .endif
    .if \way == {copying}
    movq rax, xmm10
    .else
    add r11, [rip + {lanes} + WAY + {way_table}]
    mov r11, [r11 + {entry_record}]
    .endif
    jmp polytope_enter_keys
    .cfi_endproc
.endm

// Each gate's distance from this table, in the order of `Way`.
.pushsection .rodata.polytope_lanes, "a", @progbits
    .balign 4
    .globl polytope_quick_gates
    .hidden polytope_quick_gates
polytope_quick_gates:
.popsection

    .irp lane, 0, 1, 2, 3
    DECLARED_GATE \lane
    .irp way, {keeping_nothing}, {keeping_integers}, {keeping_all}
    PRIVATE_GATE \lane, \way
    .endr
    UNDECLARED_GATE \lane
    PRIVATE_GATE \lane, {copying}
    .endr

// Takes a gate's flags in r11b, and rax, rdx and rcx in r8, r9 and r10.
FUNCTION polytope_clear_by_flags
    IF_FLAG {dead_rax}, xor r8d, r8d
    IF_FLAG {dead_rdx}, xor r9d, r9d
    IF_FLAG {dead_xmm0}, xorps xmm0, xmm0
    IF_FLAG {dead_xmm1}, xorps xmm1, xmm1
    test r11b, {wide_return}
    jnz 1f
    xor r10d, r10d
    xorps xmm2, xmm2
    xorps xmm3, xmm3
1:  test r11b, {keeps_vectors}
    jnz polytope_return
    test r11b, {dead_xmm0}
    jz 2f
    notrack jmp qword ptr [rip + {scrubbers} + 8]
2:  notrack jmp qword ptr [rip + {scrubbers}]
END polytope_clear_by_flags

// Takes the same, with its return address in a frame's first word. The caller gets its own values back in all
// registers but the results.
FUNCTION polytope_merge_results
    .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    LOAD_VECTOR \n
    .endr
    IF_FLAG {dead_xmm0}, LOAD_VECTOR 0
    IF_FLAG {dead_xmm1}, LOAD_VECTOR 1
    mov rcx, r10
    test r11b, {wide_return}
    jnz 1f
    LOAD rcx, FRAME_RCX
    LOAD_VECTOR 2
    LOAD_VECTOR 3
1:  mov rax, r8
    test r11b, {dead_rax}
    cmovnz rax, [rsp + FRAME_RAX]
    mov rdx, r9
    test r11b, {dead_rdx}
    cmovnz rdx, [rsp + FRAME_RDX]
    .irp register, RSI, RDI, R8, R9, R10, R11
    LOAD \register, FRAME_\register
    .endr
    ret
END polytope_merge_results

.popsection

.pushsection .rodata.polytope_admissions, "a", @progbits
    .globl polytope_admissions_end
    .hidden polytope_admissions_end
polytope_admissions_end:
.popsection
