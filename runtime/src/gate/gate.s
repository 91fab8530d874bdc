// The general gate. mod.rs explains the scheme and defines the frame's layout.
// Every WRPKRU is followed by a check of its value, since anything may jump to it.

// The fields of a Frame.
.set FRAME_XMM, {frame_vectors}
.set place, {frame_preserved}
.irp field, R15, R14, R13, R12, RBP, RBX, R10, RDI, RSI, RDX, RCX, R8, R9, RAX, FLAGS, JUMP, R11, RETURN, SIZE
.set FRAME_\field, place
.set place, place + 8
.endr
.set LINK_SIZE, FRAME_XMM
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

// The same before the frame is built, while the registers' places in it lie in the red zone.
.macro SPILL register, offset
    mov [rsp + \offset - FRAME_RETURN], \register
.endm

.macro UNSPILL_ONE register, offset
    mov \register, [rsp + \offset - FRAME_RETURN]
.endm

.macro EACH_VECTOR action
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    \action \n
    .endr
.endm

.macro STORE_VECTOR n
    movups [rsp + FRAME_XMM + 16 * \n], xmm\n
.endm

.macro LOAD_VECTOR n
    movups xmm\n, [rsp + FRAME_XMM + 16 * \n]
.endm

.macro CLEAR_VECTOR n
    xorps xmm\n, xmm\n
.endm

// Builds a frame below the return address, points rbx at it and aligns the stack.
// Legacy SSE moves leave the upper halves of the vector registers alone.
.macro SAVE
    lea rsp, [rsp - FRAME_RETURN]
    .cfi_def_cfa rsp, FRAME_SIZE
    EACH_REGISTER STORE
    EACH_VECTOR STORE_VECTOR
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
    EACH_VECTOR LOAD_VECTOR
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
.macro WRITE_RIGHTS state, low_byte, if_different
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
.endm

// The same for a state outside the hardened partitions.
.macro SET_RIGHTS state, low_byte, if_different
    WRITE_RIGHTS \state, \low_byte, \if_different
    test eax, [rip + {barred}]
    jnz polytope_refuse_entry
8:
.endm

// rax = the bucket of records for the stack slot at rsp. Changes rdx.
.macro FIND_BUCKET if_none
    mov eax, fs:[{local} + {records}]
    test eax, eax
    jz \if_none
    add rax, [rip + {arena}]
    mov edx, esp
    and edx, {bucket_mask}
    lea rax, [rax + 4 * rdx]
.endm

// An admission opens a partition and moves to its stack. Until it has moved, it changes only rax,
// rcx, rdx and what it sets afresh, so that a signal can close the partition and start it again.
.macro BEGIN_ADMISSION
    .pushsection .rodata.polytope_admissions, "a", @progbits
    .long 2f - ., 3f - 2f
    .popsection
2:
.endm

.macro END_ADMISSION
3:
.endm

// rcx = the entry for the stack whose number is in ecx
.macro FIND_HEAD
    and ecx, {stack_numbers} - 1
    lea rdx, [rip + {heads}]
    mov rcx, [rdx + 8 * rcx]
.endm

// Takes the stack whose head is at rcx for this thread, and points rcx at its free part. Another
// thread's stack is refused if `rights` are those to a hardened partition.
.macro CLAIM_STACK rights:vararg
    rdfsbase rdx
    cmp rdx, [rcx + {head_owner}]
    je 1f
    xor eax, eax
    lock cmpxchg [rcx + {head_owner}], rdx
    je 1f
    mov eax, \rights
    test eax, [rip + {hardened}]
    jnz polytope_refuse_entry
    mov [rcx + {head_owner}], rdx
1:  sub rcx, [rcx + {head_used}]
    and rcx, -16
.endm

// Acts on the step in rax and rdx for the frame at rbx, and calls `next` on the other stack with both
// frames, the step's word and r12. rbx is then the new frame.
.macro CHANGE_STACKS admitted, next
    cmp rax, {admission}
    jne .Lhas_stack\@
    movzx r13d, dl
    shr edx, 16
    mov r14d, edx
    xor ecx, ecx
    BEGIN_ADMISSION
    lea rdi, [rip + {cleared}]
    WRITE_RIGHTS r13, r13b
    // The state must be one on a private stack, and the stack one of that partition's.
    imul eax, r13d, {state_size}
    lea rcx, [rip + {states_table}]
    movzx eax, byte ptr [rcx + rax + {state_stack}]
    shl rax, {tag_shift}
    jz polytope_refuse_entry
    mov ecx, r14d
    FIND_HEAD
    xor rcx, rax
    CLAIM_STACK -1
    mov rsp, rcx
    END_ADMISSION
    cld
    mov rdi, rbx
    mov rsi, r12
    call \admitted
.Lhas_stack\@:
    mov r13, rax
    mov r14, rdx
    bt rdx, {leaves_bit}
    jnc .Lmove\@
    call polytope_clear_registers
    rdpkru
    or eax, [rip + {barred}]
    mov rsp, r13
    wrpkru
    not eax
    test eax, [rip + {barred}]
    jnz polytope_refuse_entry
.Lmove\@:
    mov rsp, r13
    and rsp, -16
    mov rdi, rbx
    mov rsi, r13
    mov rdx, r14
    mov rcx, r12
    call \next
    mov rbx, r13
.endm

// The unwinder finds the caller in the record that rbx points to.
.macro CALLER_IN_RECORD
    .cfi_escape 0x0f, 5, 0x73, {record_slot}, 0x06, 0x23, 8  // CFA = [rbx + slot] + 8
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}           // rip at rbx + return
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}               // rbx at rbx + rbx
.endm

// After a change of stacks, rbx points to a receipt, which starts with the address of a frame.
.macro CALLER_IN_RECEIPT
    .cfi_escape 0x0f, 6, 0x73, 0, 0x06, 0x23, FRAME_SIZE & 127 | 128, FRAME_SIZE >> 7
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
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

.macro CLEAR_EMPTY_X87
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7
    pxor mm\n, mm\n
    .endr
    emms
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
8:  CLEAR_EMPTY_X87
9:
.endm

// Where each admission starts, from its place in this table, and its length.
.pushsection .rodata.polytope_admissions, "a", @progbits
    .balign 4
    .globl polytope_admissions
    .hidden polytope_admissions
polytope_admissions:
.popsection

.pushsection .text.polytope_gate, "ax", @progbits

FUNCTION polytope_enter_keys
    endbr64
    .irp register, RAX, RCX, RDX, RSI, RDI
    SPILL \register, FRAME_\register
    .endr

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
    jnc .Lnot_plain

    // rax = the record for this stack slot, if it is free
    FIND_BUCKET .Lgeneral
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

.Lnot_plain:
    bt esi, {idle_bit}
    jnc .Lgeneral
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
    mov r12, r11
    call {enter}
    test rax, rax
    jz polytope_resume
    CHANGE_STACKS {admit}, {arrive}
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

FUNCTION polytope_other_stack_stubs
    .cfi_personality 0x1b, {other_stack_personality}
    CALLER_IN_RECEIPT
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

FUNCTION polytope_change_back
    .cfi_undefined rip
    mov rsi, rax
    CLEAR_X87
    mov rax, rsi
    push 0
    SAVE
    mov rdi, rbx
    movzx esi, r11b
    xor r12d, r12d
    call {depart}
    CHANGE_STACKS {readmit}, {come_back}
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
2:  .long polytope_call_fourth - 2b, 3f - 2b        // a Gate
    .long {four_integers} << 16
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
    .cfi_personality 0x1b, {quick_personality}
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
    EACH_VECTOR CLEAR_VECTOR
    notrack jmp qword ptr [rip + {scrubbers} + 8]
END polytope_clear_scratch

// Zeroes what a frame holds, but for the registers in which a change of stacks keeps its own values.
FUNCTION polytope_clear_registers
    .irp register, eax, ecx, edx, esi, edi, ebp, r8d, r9d, r10d, r11d, r15d
    xor \register, \register
    .endr
    EACH_VECTOR CLEAR_VECTOR
    ret
END polytope_clear_registers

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

// These clear every vector and x87 register.
FUNCTION polytope_wipe_avx512
    call polytope_scrub_avx512
    .globl polytope_wipe_avx
    .hidden polytope_wipe_avx
polytope_wipe_avx:
    CLEAR_EMPTY_X87
    vzeroall
    ret
END polytope_wipe_avx512

FUNCTION polytope_wipe_sse
    CLEAR_EMPTY_X87
    EACH_VECTOR CLEAR_VECTOR
    ret
END polytope_wipe_sse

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
