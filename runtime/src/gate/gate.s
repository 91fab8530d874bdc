// The general gate. mod.rs explains the scheme and defines the frame's layout.
// Every WRPKRU is followed by a check that repeats it if the value is not the state's.

// The fields of a Frame.
.set FRAME_XMM, {frame_vectors}
.set place, {frame_preserved}
.irp field, R15, R14, R13, R12, RBP, RBX, R10, RDI, RSI, RDX, RCX, R8, R9, RAX, FLAGS, JUMP, R11, RETURN, SIZE
.set FRAME_\field, place
.set place, place + 8
.endr
.set FRAME_ARGUMENT_BYTES, FRAME_FLAGS + 2
.set LINK_PREVIOUS, 0
.set LINK_DEPTH, 8
.if FRAME_RBX != {frame_rbx} || FRAME_RAX != {frame_rax} || FRAME_SIZE != {frame_size}
.error "these fields are not those of Frame"
.endif

.macro FUNCTION name
    .globl \name
    .hidden \name
    .type \name, @function
    .balign 16
\name:
    .cfi_startproc
.endm

.macro END name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro EACH_REGISTER action
    \action r15, FRAME_R15
    \action r14, FRAME_R14
    \action r13, FRAME_R13
    \action r12, FRAME_R12
    \action rbp, FRAME_RBP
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

.macro STORE register, offset
    mov [rsp + \offset], \register
.endm

.macro LOAD register, offset
    mov \register, [rsp + \offset]
.endm

// Builds a frame below the return address, points rbx at it and aligns the stack.
// Legacy SSE moves leave the upper halves of the vector registers alone.
.macro SAVE
    lea rsp, [rsp - FRAME_RETURN]
    .cfi_def_cfa rsp, FRAME_SIZE
    EACH_REGISTER STORE
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups [rsp + FRAME_XMM + 16 * \n], xmm\n
    .endr
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    mov rbx, rsp
    .cfi_def_cfa_register rbx
    and rsp, -16
.endm

// Loads the frame at rbx and leaves rsp at its return address. What may be a partition's result
// need not be one, and must not stay on the stack.
.macro RESTORE
    mov rsp, rbx
    .cfi_def_cfa_register rsp
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups xmm\n, [rsp + FRAME_XMM + 16 * \n]
    .endr
    mov r11, [rsp + FRAME_R11]
    EACH_REGISTER LOAD
    .irp place, FRAME_RAX, FRAME_RDX, FRAME_XMM, FRAME_XMM+8, FRAME_XMM+16, FRAME_XMM+24
    mov qword ptr [rsp + \place], 0
    .endr
    lea rsp, [rsp + FRAME_RETURN]
    .cfi_def_cfa_offset 8
    .cfi_restore rbx
.endm

// Writes the PKRU of the state whose number is in the given register. Needs ecx = 0 and the
// table of cleared bits in rdi. The third argument skips a write that would change nothing.
.macro SET_RIGHTS state, low_byte, if_different
9:  rdpkru
    .ifnb \if_different
    mov edx, eax
    .endif
    or eax, [rip + {mask}]
    xor eax, [rdi + 4 * \state]
    .ifnb \if_different
    cmp eax, edx
    je 8f
    xor edx, edx
    .endif
    wrpkru
    lea rdi, [rip + {cleared}]
    movzx \state, \low_byte
    not eax
    and eax, [rip + {mask}]
    cmp eax, [rdi + 4 * \state]
    jne 9b
8:
.endm

// The unwinder finds the caller in the record that rbx points to.
.macro CALLER_IN_RECORD
    .cfi_escape 0x0f, 5, 0x73, {record_slot}, 0x06, 0x23, 8  // CFA = [rbx + slot] + 8
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}           // rip at rbx + return
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}               // rbx at rbx + rbx
.endm

.macro RESTORE_WITH_FLAGS
    mov eax, [rsp - 56]
    add al, 127                 // overflows if the flag was set
    sahf
    mov rax, [rsp - 24]
    mov rcx, [rsp - 32]
    mov rdx, [rsp - 40]
    mov rdi, [rsp - 48]
.endm

// A short jump to `hub` from entry `index` of the table that follows it. An entry that is out of
// reach jumps to the jump of an earlier one. `size` is that of the hub and of each entry.
.macro JUMP_TO_HUB index, size
    .if (\index + 2) * \size <= 128
    .byte 0xeb, -(\index + 2) * \size
    .else
    .byte 0xeb, -(128 - \size) - 2
    .endif
.endm

.macro STUBS continuation
    .byte 0xe9
    .long \continuation - . - 4
    .fill 3, 1, 0xcc
    .set state, 0
    .rept {states}
    call r11
    mov r11b, offset state
    JUMP_TO_HUB state, {stub_size}
    .set state, state + 1
    .endr
.endm

// Reloads the registers that the gate's first instructions put aside, from `shift` bytes lower.
.macro UNSPILL shift=0
    mov rax, [rsp + FRAME_RAX - FRAME_RETURN - \shift]
    mov rcx, [rsp + FRAME_RCX - FRAME_RETURN - \shift]
    mov rdx, [rsp + FRAME_RDX - FRAME_RETURN - \shift]
    mov rsi, [rsp + FRAME_RSI - FRAME_RETURN - \shift]
    mov rdi, [rsp + FRAME_RDI - FRAME_RETURN - \shift]
.endm

// Records in the strand that the shared stack is left at the frame in rbx.
.macro PUSH_LINK strand, scratch
    mov \scratch, [\strand + {strand_shared}]
    mov [rbx + LINK_PREVIOUS], \scratch
    mov \scratch, [\strand + {strand_depth}]
    mov [rbx + LINK_DEPTH], \scratch
    inc qword ptr [\strand + {strand_depth}]
    mov [\strand + {strand_shared}], rbx
.endm

// Undoes that, with two scratch registers.
.macro POP_LINK strand, scratch
    mov \strand, fs:[{local} + {strand}]
    mov \scratch, [rbx + LINK_PREVIOUS]
    mov [\strand + {strand_shared}], \scratch
    mov \scratch, [rbx + LINK_DEPTH]
    mov [\strand + {strand_depth}], \scratch
.endm

// Zeroes the x87 registers, but for up to two results. Changes ax.
.macro CLEAR_X87
    fnstsw ax
    test ah, 0x38               // the top of the stack, which is 0 when that is empty
    jz 8f
    .rept 6
    fldz
    .endr
    .rept 6
    fstp st(0)
    .endr
    jmp 9f
8:  .irp n, 0, 1, 2, 3, 4, 5, 6, 7
    pxor mm\n, mm\n
    .endr
    emms
9:
.endm

.pushsection .text.polytope_gate, "ax", @progbits

FUNCTION polytope_enter_keys
    endbr64
    // These are the registers' places in a frame.
    mov [rsp + FRAME_RAX - FRAME_RETURN], rax
    mov [rsp + FRAME_RCX - FRAME_RETURN], rcx
    mov [rsp + FRAME_RDX - FRAME_RETURN], rdx
    mov [rsp + FRAME_RSI - FRAME_RETURN], rsi
    mov [rsp + FRAME_RDI - FRAME_RETURN], rdi

    // ecx = the caller's state
    xor ecx, ecx
    rdpkru
    lea rdi, [rip + {cleared}]
    lea rsi, [rip + {by_hash}]
    not eax
    and eax, [rip + {mask}]
    imul ecx, eax, {hash_factor}
    shr ecx, {hash_shift}
    movzx ecx, byte ptr [rsi + rcx]
    cmp eax, [rdi + 4 * rcx]
    jne .Lgeneral

    // esi = the callee's state
    movsxd rdx, dword ptr [r11 + {gate_row}]
    mov edx, [r11 + rdx]
    add edx, ecx
    lea rsi, [rip + {transitions}]
    movzx esi, word ptr [rsi + 2 * rdx]
    test byte ptr [r11 + {gate_flags}], {gate_kind}
    jnz .Lgeneral
    bt esi, {fast_bit}
    jnc .Lnot_on_same_stack

    // rax = the record for this stack slot, if it is free
    mov rax, fs:[{local} + {records}]
    test rax, rax
    jz .Lgeneral
    mov edx, esp
    and edx, {bucket_mask}
    lea rax, [rax + 4 * rdx]
    cmp qword ptr [rax], 0
    jne .Lgeneral
    mov [rax], rsp
    mov [rax + {record_slot}], rsp
    mov rdx, [rsp - 8]
    mov [rax + {record_r11}], rdx
    mov [rax + {record_rbx}], rbx
    pop qword ptr [rax + {record_return}]
    .cfi_remember_state
    .cfi_def_cfa_offset 0
    mov rbx, rax
    CALLER_IN_RECORD

    lea rax, [rip + polytope_same_stack_stubs + {stub_size}]
    lea rax, [rax + {stub_size} * rcx]
    mov [rsp - 16], rax
    cmp sil, cl
    je .Lcall_through_stub
    movzx esi, sil
    xor ecx, ecx
    SET_RIGHTS rsi, sil
.Lcall_through_stub:
    movsxd rax, dword ptr [r11]
    add r11, rax
    UNSPILL 8
    notrack jmp qword ptr [rsp - 16]
    .cfi_restore_state

.Lnot_on_same_stack:
    bt esi, {idle_bit}
    jnc .Lto_private_stack
    // Nothing changes, so the callee returns straight to the caller.
    movsxd rax, dword ptr [r11]
    add rax, r11
    mov r11, [rsp - 8]
    mov [rsp - 8], rax
    UNSPILL
    notrack jmp qword ptr [rsp - 8]

.Lgeneral:
    UNSPILL
    jmp polytope_enter

.Lto_private_stack:
    // From the shared stack to a private one. rax = the strand, edx = the partition, from 1
    bt esi, {private_bit}
    jnc .Lgeneral
    mov rax, fs:[{local} + {strand}]
    test rax, rax
    jz .Lgeneral
    movzx esi, sil
    imul edx, esi, {state_size}
    lea rdi, [rip + {states_table}]
    movzx edx, byte ptr [rdi + rdx + {state_stack}]

    // The frame's flags, with the number of argument bytes. The call site may know a lower one.
    mov [rsp + FRAME_R8 - FRAME_RETURN], r8
    movzx r8d, word ptr [r11 + {gate_argument_bytes}]
    cmp r8d, {unknown_argument_bytes}
    jne .Lbytes_known
    mov r8d, [rsp]
    and r8d, {site_mask}
    lea rdi, [rip + {sites}]
    mov r8, [rdi + 8 * r8]
    test r8, r8
    jz .Lno_stack_yet
    xor r8, [rsp]
    rol r8, 64 - {site_bits}
    cmp r8, {unknown_argument_bytes}
    jbe .Lbytes_known
    mov r8d, {unknown_argument_bytes}
.Lbytes_known:
    shl r8d, 16
    or r8d, 1 << {plain_bit}
    or r8b, [r11 + {gate_flags}]
    mov [rsp + FRAME_FLAGS - FRAME_RETURN], r8

    // r8 = the end of the strand's stack there, if it has one
    mov r8, [rax + 8 * rdx + {strand_slots} - 8]
    dec r8
    lea rdi, [rip + {stacks}]
    cmp r8, [rdi]
    jae .Lno_stack_yet
    mov r8d, [rdi + 8 * r8 + 8]
    mov edi, r8d
    shr edi, {home_shift} - {grain_shift}
    dec edx
    cmp edi, edx
    je .Lchange_stacks
.Lno_stack_yet:
    mov r8, [rsp + FRAME_R8 - FRAME_RETURN]
    jmp .Lgeneral
.Lchange_stacks:
    shl r8, {grain_shift}
    add r8, [rip + {homes}]
    lea rdi, [rip + {cleared}]

    lea rsp, [rsp - FRAME_RETURN]
    .cfi_def_cfa_offset FRAME_SIZE
    STORE rbx, FRAME_RBX
    STORE r9, FRAME_R9
    STORE r10, FRAME_R10
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups [rsp + FRAME_XMM + 16 * \n], xmm\n
    .endr
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    mov rbx, rsp
    .cfi_def_cfa_register rbx
    PUSH_LINK rax, r9

    lea r9, [rip + polytope_other_stack_stubs + {stub_size}]
    lea r9, [r9 + {stub_size} * rcx]
    xor ecx, ecx
    SET_RIGHTS rsi, sil

    // rdi = how far the stack moves, which keeps the arguments aligned as they are
    mov rdi, [r8 - 8]
    sub r8, 8 + {headroom}
    test rdi, rdi
    cmovz rdi, r8
    movzx eax, word ptr [rbx + FRAME_ARGUMENT_BYTES]
    lea rsi, [rbx + FRAME_SIZE]
    lea rdx, [rsi + rax]
    sub rdi, rdx
    and rdi, -{argument_alignment}
    sub rdi, {argument_alignment}
    lea rsp, [rsi + rdi]
    test eax, eax
    jz .Lcall_on_private_stack

    // Copies whole cache lines. The fault handler ends a copy that runs off the caller's stack.
    and rsi, -64
    .globl polytope_copy_line, polytope_lines_copied
    .hidden polytope_copy_line, polytope_lines_copied
polytope_copy_line:
    movaps xmm8, [rsi]
    movaps xmm9, [rsi + 16]
    movaps xmm10, [rsi + 32]
    movaps xmm11, [rsi + 48]
    movaps [rsi + rdi], xmm8
    movaps [rsi + rdi + 16], xmm9
    movaps [rsi + rdi + 32], xmm10
    movaps [rsi + rdi + 48], xmm11
    add rsi, 64
    cmp rsi, rdx
    jb polytope_copy_line
polytope_lines_copied:
.Lcall_on_private_stack:
    mov [rsp - 8], r9
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rbx + FRAME_RAX]
    mov r9, [rbx + FRAME_R9]
    mov r8, [rbx + FRAME_R8]
    mov rcx, [rbx + FRAME_RCX]
    mov rdx, [rbx + FRAME_RDX]
    mov rsi, [rbx + FRAME_RSI]
    mov rdi, [rbx + FRAME_RDI]
    notrack jmp qword ptr [rsp - 8]
END polytope_enter_keys

// Copies rcx bytes. The fault handler shortens a copy that runs off the end of the caller's stack.
FUNCTION polytope_copy_arguments
    rep movsb
    ret
END polytope_copy_arguments

FUNCTION polytope_enter
    endbr64
    SAVE
    mov rdi, rbx
    mov rsi, r11
    call {enter}
    test rax, rax
    jz polytope_resume
    // The callee runs on another stack, in a copy of the frame at rax.
    mov rdi, rbx
    mov rsp, rax
    and rsp, -16
    mov rsi, rax
    call {arrive}
    mov rbx, rax
polytope_resume:
    RESTORE
    notrack jmp qword ptr [rsp - 16]
END polytope_enter

// Ends the general way in: drops the caller's return address, and goes on to a return stub.
FUNCTION polytope_through_stub
    .cfi_undefined rip
    add rsp, 8
    notrack jmp qword ptr [rsp - 32]
END polytope_through_stub

// The two banks follow one another, so one comparison recognises a stub.
FUNCTION polytope_same_stack_stubs
    .cfi_personality 0x1b, {same_stack_personality}
    CALLER_IN_RECORD
    STUBS polytope_leave
END polytope_same_stack_stubs

// rbx points to the caller's frame, or to an empty one if that is private.
FUNCTION polytope_other_stack_stubs
    .cfi_personality 0x1b, {other_stack_personality}
    .cfi_def_cfa rbx, FRAME_SIZE
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    STUBS polytope_change_back
END polytope_other_stack_stubs

FUNCTION polytope_leave
    CALLER_IN_RECORD
    push qword ptr [rbx + {record_return}]
    movzx r11d, r11b
    mov [rsp - 16], rcx
    mov rcx, fs:[{local} + {pending_exception}]
    or rcx, [rbx + {record_slow}]
    jnz 1f
    mov [rsp - 24], rax
    mov [rsp - 32], rdx
    mov [rsp - 40], rdi
    lea rdi, [rip + {cleared}]
    SET_RIGHTS r11, r11b, if_different
    mov rax, rbx
    mov r11, [rax + {record_r11}]
    .cfi_remember_state
    mov rbx, [rax + {record_rbx}]
    .cfi_def_cfa rsp, 8
    .cfi_offset rip, -8
    .cfi_restore rbx
    mov qword ptr [rax], 0
    mov rcx, [rsp - 16]
    mov rax, [rsp - 24]
    mov rdx, [rsp - 32]
    mov rdi, [rsp - 40]
    ret
    .cfi_restore_state

1:  mov rcx, [rsp - 16]
    .cfi_def_cfa rsp, 8
    .cfi_offset rip, -8
    SAVE
    mov rdi, rbx
    mov esi, r11d
    call {leave}
    jmp polytope_resume
END polytope_leave

// The caller gets its own values back in all registers but the results.
FUNCTION polytope_change_back
    .cfi_def_cfa rbx, FRAME_SIZE
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    mov rsi, rax
    CLEAR_X87
    mov rax, rsi
    mov esi, [rbx + FRAME_FLAGS]
    bt esi, {plain_bit}
    jnc .Lgeneral_way_back
    cmp qword ptr fs:[{local} + {pending_exception}], 0
    jne .Lgeneral_way_back

    // r8 and r9 = the integer results
    mov r8, rax
    test sil, {dead_rax}
    cmovnz r8, [rbx + FRAME_RAX]
    mov r9, rdx
    test sil, {dead_rdx}
    cmovnz r9, [rbx + FRAME_RDX]
    mov r10, [rbx + FRAME_R10]
    lea rax, [rip + {scrubbers}]
    test sil, {dead_xmm0}
    jz .Lxmm0_set
    movups xmm0, [rbx + FRAME_XMM + 16 * 0]
    add rax, 8
.Lxmm0_set:
    test sil, {dead_xmm1}
    jz .Lxmm1_set
    movups xmm1, [rbx + FRAME_XMM + 16 * 1]
.Lxmm1_set:
    test sil, {wide_return}
    jz .Lnarrow_return
    mov [rbx + FRAME_RCX], rcx
    jmp .Lrestore_vectors
.Lnarrow_return:
    movups xmm2, [rbx + FRAME_XMM + 16 * 2]
    movups xmm3, [rbx + FRAME_XMM + 16 * 3]
.Lrestore_vectors:
    .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups xmm\n, [rbx + FRAME_XMM + 16 * \n]
    .endr
    test sil, {keeps_vectors}
    jnz .Lback_to_shared_stack
    notrack call qword ptr [rax]

.Lback_to_shared_stack:
    xor ecx, ecx
    xor edx, edx
    mov rsp, rbx
    .cfi_remember_state
    .cfi_def_cfa_register rsp
    POP_LINK rdi, rax
    movzx r11d, r11b
    lea rdi, [rip + {cleared}]
    SET_RIGHTS r11, r11b
    mov rax, r8
    mov rdx, r9
    LOAD r11, FRAME_R11
    LOAD r9, FRAME_R9
    LOAD r8, FRAME_R8
    LOAD rcx, FRAME_RCX
    LOAD rsi, FRAME_RSI
    LOAD rdi, FRAME_RDI
    LOAD rbx, FRAME_RBX
    .cfi_restore rbx
    lea rsp, [rsp + FRAME_RETURN]
    .cfi_def_cfa_offset 8
    ret
    .cfi_restore_state

.Lgeneral_way_back:
    .cfi_undefined rip
    push 0
    SAVE
    movzx r12d, r11b
    mov rdi, rbx
    mov esi, r12d
    call {depart}
    mov rbx, rax
    mov rsp, rax
    .cfi_offset rip, -8
    and rsp, -16
    mov rdi, rbx
    mov esi, r12d
    call {come_back}
    jmp polytope_resume
END polytope_change_back

FUNCTION polytope_transition_keys
    endbr64
    mov [rsp - 24], rax
    mov [rsp - 32], rcx
    mov [rsp - 40], rdx
    mov [rsp - 48], rdi
    lahf
    seto al
    mov [rsp - 56], eax

    // edx = the state of the host's caller, and then the transition
    xor ecx, ecx
    mov edx, [r11]
    lea rdi, [rip + polytope_same_stack_stubs]
    mov rax, [rsp - 16]
    sub rax, rdi
    cmp rax, {banks_size}
    jae 2f
    add dl, [rdi + rax + {state_in_stub}]
2:  lea rdi, [rip + {transitions}]
    movzx edx, word ptr [rdi + 2 * rdx]
    lea rdi, [rip + {cleared}]
    bt edx, {primary_bit}
    jnc 1f

    // A stack in a partition must stay open, whatever the state.
    cmp byte ptr [rip + {has_borrowed}], 0
    jne 1f
    mov rax, rsp
    sub rax, [rip + {homes}]
    shr rax, {home_shift} + 4
    jz 1f
    movzx r11d, dl
    SET_RIGHTS r11, r11b, if_different
    mov r11, [rsp - 8]
    RESTORE_WITH_FLAGS
    ret {red_zone}

1:  RESTORE_WITH_FLAGS
    jmp polytope_transition
END polytope_transition_keys

FUNCTION polytope_transition
    endbr64
    lea rsp, [rsp - 16]
    .cfi_adjust_cfa_offset 16
    pushfq
    .cfi_adjust_cfa_offset 8
    lea rsp, [rsp + 24]
    .cfi_adjust_cfa_offset -24
    SAVE
    cld
    mov rdi, [rbx + FRAME_JUMP]
    mov esi, [r11]
    call {transition}
    RESTORE
    lea rsp, [rsp - 24]
    .cfi_adjust_cfa_offset 24
    popfq
    .cfi_adjust_cfa_offset -8
    lea rsp, [rsp + 16]
    .cfi_adjust_cfa_offset -16
    ret {red_zone}
END polytope_transition

FUNCTION polytope_check_branch
    endbr64
    mov [rsp - 8], rax
    mov [rsp - 16], rcx
    mov eax, r11d
    shr eax, 4
    and eax, {target_mask}
    lea rcx, [rip + {branch_targets}]
    cmp r11, [rcx + 8 * rax]
    mov rax, [rsp - 8]
    mov rcx, [rsp - 16]
    jne 1f
    test r11, r11               // neither an empty slot nor a flagged one
    jle 1f
    ret
1:  mov [rsp - 8], r11
    SAVE
    mov rdi, rbx
    call {check_branch}
    lea rax, [rip + polytope_return]
    mov [rbx + FRAME_JUMP], rax
    jmp polytope_resume
END polytope_check_branch

FUNCTION polytope_return
    ret
END polytope_return

FUNCTION polytope_call_reset
    lea r11, [rip + 2f]
    jmp polytope_enter
    .balign 4
2:  .long polytope_call_fourth - 2b, 3f - 2b, 0     // a Gate
3:  .long 0                                         // the row that resets
END polytope_call_reset

FUNCTION polytope_call_switch
    lea r11, [rip + 2f]
    jmp polytope_enter
    .balign 4
2:  .long polytope_switch - 2b, 3f - 2b, 0          // a Gate
3:  .long {shared_stack_row}
END polytope_call_switch

// Calls a function that switches to another context, which must not find this one's private stacks.
// An exception stops here, so that they are back before the gate throws it on.
FUNCTION polytope_switch
    .cfi_personality 0x1b, {other_stack_personality}
    .irp register, rdi, rsi, rdx, rcx, rax
    push \register
    .cfi_adjust_cfa_offset 8
    .endr
    call {detach}
    mov [rsp], rax
    mov rdx, [rsp + 16]
    mov rsi, [rsp + 24]
    mov rdi, [rsp + 32]
    call qword ptr [rsp + 8]
    mov [rsp + 8], rax
    mov [rsp + 16], rdx
    mov rdi, [rsp]
    call {resume}
    mov rax, [rsp + 8]
    mov rdx, [rsp + 16]
    add rsp, 40
    .cfi_adjust_cfa_offset -40
    ret
END polytope_switch

// Zeroes every register that a call need not preserve, but rcx.
FUNCTION polytope_clear_scratch
    CLEAR_X87
    .irp register, eax, edx, esi, edi, r8d, r9d, r10d, r11d
    xor \register, \register
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    xorps xmm\n, xmm\n
    .endr
    notrack jmp qword ptr [rip + {scrubbers} + 8]
END polytope_clear_scratch

FUNCTION polytope_call_fourth
    notrack jmp rcx
END polytope_call_fourth

// Each stub calls one entry of the table in callbacks.rs, with up to three arguments.
FUNCTION polytope_callback
1:  movzx eax, al
    imul eax, eax, {callback_size}
    lea r11, [rip + {callbacks}]
    add r11, rax
    mov rcx, [r11 + {callback_function}]
    jmp polytope_enter
    .balign {callback_stub_size}
    .byte 0xeb, 1b - . - 1, 0xcc, 0xcc
    .globl polytope_callback_stubs
    .hidden polytope_callback_stubs
polytope_callback_stubs:
    .set number, 0
    .rept {callback_count}
    mov al, offset number
    JUMP_TO_HUB number, {callback_stub_size}
    .set number, number + 1
    .endr
END polytope_callback

// These clear what the frame does not cover. The second of each pair spares ymm0, for a result.
FUNCTION polytope_scrub_avx512
    vzeroupper
    jmp 1f
    .globl polytope_scrub_avx512_but_result
    .hidden polytope_scrub_avx512_but_result
polytope_scrub_avx512_but_result:
    call polytope_scrub_avx_but_result
1:  .irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
    vpxord xmm\n, xmm\n, xmm\n
    .endr
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7
    kxorw k\n, k\n, k\n
    .endr
    ret
END polytope_scrub_avx512

FUNCTION polytope_scrub_avx
    vzeroupper
    ret
END polytope_scrub_avx

FUNCTION polytope_scrub_avx_but_result
    .irp n, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    vmovdqa xmm\n, xmm\n
    .endr
    ret
END polytope_scrub_avx_but_result

.popsection
