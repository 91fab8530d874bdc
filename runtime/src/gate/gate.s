// The general gate. mod.rs explains the scheme and defines the frame's layout.
// Every WRPKRU is followed by a check that repeats it if the value is not the state's.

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
    \action r15, 272
    \action r14, 280
    \action r13, 288
    \action r12, 296
    \action rbp, 304
    \action rbx, 312
    \action r10, 320
    \action rdi, 328
    \action rsi, 336
    \action rdx, 344
    \action rcx, 352
    \action r8, 360
    \action r9, 368
    \action rax, 376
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
    lea rsp, [rsp - 408]
    .cfi_def_cfa rsp, 416
    EACH_REGISTER STORE
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups [rsp + 16 + 16 * \n], xmm\n
    .endr
    .cfi_offset rbx, -104
    mov rbx, rsp
    .cfi_def_cfa_register rbx
    and rsp, -16
.endm

// Loads the frame at rbx and leaves rsp at its return address.
.macro RESTORE
    mov rsp, rbx
    .cfi_def_cfa_register rsp
    .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    movups xmm\n, [rsp + 16 + 16 * \n]
    .endr
    mov r11, [rsp + 400]
    EACH_REGISTER LOAD
    lea rsp, [rsp + 408]
    .cfi_def_cfa_offset 8
    .cfi_restore rbx
.endm

// Writes the PKRU of the state whose number is in the given register. Needs ecx = 0.
.macro SET_RIGHTS state, low_byte
9:  rdpkru
    or eax, [rdi + {mask}]
    xor eax, [rdi + 4 * \state + {cleared}]
    wrpkru
    lea rdi, [rip + {sealed}]
    movzx \state, \low_byte
    not eax
    and eax, [rdi + {mask}]
    cmp eax, [rdi + 4 * \state + {cleared}]
    jne 9b
.endm

// The unwinder finds the caller in the record that rbx points to.
.macro CALLER_IN_RECORD
    .cfi_escape 0x0f, 5, 0x73, {record_slot}, 0x06, 0x23, 8  // CFA = [rbx + slot] + 8
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}           // rip at rbx + return
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}               // rbx at rbx + rbx
.endm

.macro STUBS continuation
    .set state, 0
    .rept {states}
    add rsp, 8                  // drop the caller's return address
    call r11
    mov r11b, offset state
    .byte 0xe9
    .long \continuation - . - 4
    int3
    .set state, state + 1
    .endr
.endm

.pushsection .text.polytope_gate, "ax", @progbits

FUNCTION polytope_enter_keys
    endbr64
    mov [rsp - 16], rax
    mov [rsp - 24], rcx
    mov [rsp - 32], rdx
    mov [rsp - 40], rsi
    mov [rsp - 48], rdi

    // ecx = the caller's state
    xor ecx, ecx
    rdpkru
    lea rdi, [rip + {sealed}]
    not eax
    and eax, [rdi + {mask}]
    imul ecx, eax, {hash_factor}
    shr ecx, {hash_shift}
    movzx ecx, byte ptr [rdi + rcx + {by_hash}]
    cmp eax, [rdi + 4 * rcx + {cleared}]
    jne 3f

    // esi = the callee's state
    movsxd rdx, dword ptr [r11 + 4]
    mov edx, [r11 + rdx]
    add edx, ecx
    movzx esi, word ptr [rdi + 2 * rdx + {transitions}]
    bt esi, {fast_bit}
    jnc 3f
    movzx esi, sil
    cmp esi, ecx
    je 2f

    // rax = the record for this stack slot, if it is free
    mov rax, [rip + polytope_local@gottpoff]
    mov rax, fs:[rax + {records}]
    test rax, rax
    jz 3f
    mov edx, esp
    and edx, {bucket_mask}
    lea rax, [rax + 4 * rdx]
    cmp qword ptr [rax], 0
    jne 3f
    mov [rax], rsp
    mov [rax + {record_slot}], rsp
    mov rdx, [rsp]
    mov [rax + {record_return}], rdx
    mov rdx, [rsp - 8]
    mov [rax + {record_r11}], rdx
    mov [rax + {record_rbx}], rbx
    .cfi_remember_state
    mov rbx, rax
    CALLER_IN_RECORD

    shl ecx, 4
    lea rax, [rip + polytope_same_stack_stubs]
    add rax, rcx
    mov [rsp - 8], rax
    xor ecx, ecx
    SET_RIGHTS rsi, sil
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rsp - 16]
    mov rcx, [rsp - 24]
    mov rdx, [rsp - 32]
    mov rsi, [rsp - 40]
    mov rdi, [rsp - 48]
    notrack jmp qword ptr [rsp - 8]
    .cfi_restore_state

2:  // Nothing changes, so the callee returns straight to the caller.
    movsxd rax, dword ptr [r11]
    add rax, r11
    mov r11, [rsp - 8]
    mov [rsp - 8], rax
    mov rax, [rsp - 16]
    mov rcx, [rsp - 24]
    mov rdx, [rsp - 32]
    mov rsi, [rsp - 40]
    mov rdi, [rsp - 48]
    notrack jmp qword ptr [rsp - 8]

3:  mov rax, [rsp - 16]
    mov rcx, [rsp - 24]
    mov rdx, [rsp - 32]
    mov rsi, [rsp - 40]
    mov rdi, [rsp - 48]
    jmp polytope_enter
END polytope_enter_keys

FUNCTION polytope_enter
    endbr64
    SAVE
    mov rdi, rbx
    mov rsi, r11
    call {enter}
    test rax, rax
    jz 1f
    // The callee runs on another stack, in a copy of the frame at rax.
    mov rdi, rbx
    mov rsp, rax
    and rsp, -16
    mov rsi, rax
    call {arrive}
    mov rbx, rax
1:  RESTORE
    notrack jmp qword ptr [rsp - 16]
END polytope_enter

// The two banks lie end to end, so one comparison recognises a stub.
FUNCTION polytope_same_stack_stubs
    .cfi_personality 0x1b, {same_stack_personality}
    CALLER_IN_RECORD
    STUBS polytope_leave
END polytope_same_stack_stubs

// rbx points to the caller's frame, or to an empty one if that is private.
FUNCTION polytope_other_stack_stubs
    .cfi_personality 0x1b, {other_stack_personality}
    .cfi_def_cfa rbx, 416
    .cfi_offset r15, -144
    .cfi_offset r14, -136
    .cfi_offset r13, -128
    .cfi_offset r12, -120
    .cfi_offset rbp, -112
    .cfi_offset rbx, -104
    STUBS polytope_change_back
END polytope_other_stack_stubs

FUNCTION polytope_leave
    CALLER_IN_RECORD
    push qword ptr [rbx + {record_return}]
    movzx r11d, r11b
    mov [rsp - 16], rcx
    mov rcx, [rip + polytope_local@gottpoff]
    mov rcx, fs:[rcx + {pending_exception}]
    or rcx, [rbx + {record_slow}]
    jnz 1f
    mov [rsp - 24], rax
    mov [rsp - 32], rdx
    mov [rsp - 40], rdi
    lea rdi, [rip + {sealed}]
    SET_RIGHTS r11, r11b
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
    RESTORE
    notrack jmp qword ptr [rsp - 16]
END polytope_leave

FUNCTION polytope_change_back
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
    RESTORE
    notrack jmp qword ptr [rsp - 16]
END polytope_change_back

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
    mov rdi, [rbx + 392]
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
    lea rcx, [rip + {sealed}]
    cmp r11, [rcx + 8 * rax + {branch_targets}]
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
    RESTORE
    ret
END polytope_check_branch

FUNCTION polytope_return
    ret
END polytope_return

FUNCTION polytope_call_reset
    lea r11, [rip + 2f]
    jmp polytope_enter
1:  jmp rcx
    .balign 4
2:  .long 1b - 2b, 3f - 2b, 0   // a Gate
3:  .long 0                     // the row that resets
END polytope_call_reset

// Clears what the frame does not cover, then continues like it. ymm0 may hold a result.
FUNCTION polytope_scrub_avx512
    .irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31
    vpxord xmm\n, xmm\n, xmm\n
    .endr
    jmp polytope_scrub_avx
END polytope_scrub_avx512

FUNCTION polytope_scrub_avx
    .irp n, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    vmovdqa xmm\n, xmm\n
    .endr
    ret
END polytope_scrub_avx

.popsection
