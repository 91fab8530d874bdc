// The quick way into a partition's library, for a caller with the default rights. At such a call
// the ABI leaves r10 and r11 free, and afterwards all but the results and the preserved registers.

.pushsection .text.polytope_gate, "ax", @progbits

// Writes a library's PKRU. Needs ecx = edx = 0.
.macro RAISE partition
4:  mov eax, [rip + {library_rights} + 8 * \partition + 4]
    wrpkru
    cmp eax, [rip + {library_rights} + 8 * \partition + 4]
    jne 4b
.endm

// Writes the default PKRU. Needs ecx = 0.
.macro LOWER
    // The library may have changed keys of its own.
5:  rdpkru
    or eax, [rip + {mask}]
    xor eax, [rip + {cleared}]
    wrpkru
    not eax
    and eax, [rip + {mask}]
    cmp eax, [rip + {cleared}]
    jne 5b
.endm

// Takes the gate's record in r11, as polytope_enter_keys does, to which it leaves other callers.
.macro LIBRARY_GATE partition
    .balign 64
polytope_library_gate_\partition:
    .cfi_startproc
    .cfi_personality 0x1b, {same_stack_personality}
    mov [rsp + FRAME_RAX - FRAME_RETURN], rax
    mov [rsp + FRAME_RCX - FRAME_RETURN], rcx
    mov r10, rdx
    xor ecx, ecx
    rdpkru
    cmp eax, [rip + {library_rights} + 8 * \partition]
    jne 2f

    // The record's key is the address above the slot, which no other gate uses in this bucket.
    mov rax, fs:[{local} + {records}]
    test rax, rax
    jz 2f
    mov edx, esp
    and edx, {bucket_mask}
    lea rax, [rax + 4 * rdx]
    cmp [rax], rcx
    jne 1f
3:  .cfi_remember_state
    lea rdx, [rsp + 8]
    mov [rax], rdx
    mov [rax + {record_rbx}], rbx
    pop qword ptr [rax + {record_return}]
    .cfi_def_cfa_offset 0
    mov rbx, rax
    .cfi_escape 0x10, 16, 2, 0x73, {record_return}
    .cfi_escape 0x10, 3, 2, 0x73, {record_rbx}
    xor edx, edx
    RAISE \partition
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rsp + FRAME_RAX - FRAME_SIZE]
    mov rcx, [rsp + FRAME_RCX - FRAME_SIZE]
    mov rdx, r10
    notrack call r11

    mov r10, rax
    mov r11, rdx
    xor ecx, ecx
    LOWER
    mov rax, r10
    mov rdx, r11
    push qword ptr [rbx + {record_return}]
    .cfi_def_cfa_offset 8
    .cfi_offset rip, -8
    mov r11, rbx
    mov rbx, [r11 + {record_rbx}]
    .cfi_restore rbx
    mov [r11], rcx
    cmp fs:[{local} + {pending_exception}], rcx
    jne {throw}
    ret
    .cfi_restore_state

    // A call that longjmp left is over if this one has its slot.
1:  lea rdx, [rsp + 8]
    cmp [rax], rdx
    je 3b
2:  mov rax, [rsp + FRAME_RAX - FRAME_RETURN]
    mov rdx, r10
    mov rcx, [rsp + FRAME_RCX - FRAME_RETURN]
    jmp polytope_enter_keys
    .cfi_endproc
.endm

// The same onto a private stack. Its frame holds only what the general way back needs.
.macro PRIVATE_LIBRARY_GATE partition
    .balign 64
polytope_private_library_gate_\partition:
    .cfi_startproc
    .cfi_personality 0x1b, {other_stack_personality}
    mov [rsp + FRAME_RAX - FRAME_RETURN], rax
    mov [rsp + FRAME_RCX - FRAME_RETURN], rcx
    mov r10, rdx
    xor ecx, ecx
    rdpkru
    cmp eax, [rip + {library_rights} + 8 * \partition]
    jne .Lother_caller\@

    // The call site must be known, with the size of its frame.
    mov rdx, [rsp]
    mov ecx, edx
    and ecx, {site_mask}
    lea rax, [rip + {sites}]
    xor rdx, [rax + 8 * rcx]
    rol rdx, 64 - {site_bits}
    cmp rdx, {unknown_argument_bytes}
    jae .Lother_caller\@
    shl edx, 16
    mov [rsp + FRAME_FLAGS - FRAME_RETURN], rdx

    // rax = the strand, xmm8 = the end of its stack in the partition
    mov rax, fs:[{local} + {strand}]
    test rax, rax
    jz .Lother_caller\@
    mov rcx, [rax + {strand_slots} + 8 * \partition]
    dec rcx
    lea rdx, [rip + {stacks}]
    cmp rcx, [rdx]
    jae .Lother_caller\@
    mov ecx, [rdx + 8 * rcx + 8]
    mov edx, ecx
    shr edx, {home_shift} - {grain_shift}
    cmp edx, \partition
    jne .Lother_caller\@
    shl rcx, {grain_shift}
    add rcx, [rip + {homes}]
    movq xmm8, rcx

    .cfi_remember_state
    lea rsp, [rsp - FRAME_RETURN]
    .cfi_def_cfa_offset FRAME_SIZE
    STORE rbx, FRAME_RBX
    .cfi_offset rbx, FRAME_RBX - FRAME_SIZE
    mov rbx, rsp
    .cfi_def_cfa_register rbx
    PUSH_LINK rax, rcx
    xor ecx, ecx
    xor edx, edx
    RAISE \partition

    // rcx = the end of the arguments, rdx = how far the stack moves
    movq rcx, xmm8
    mov rdx, [rcx - 8]
    sub rcx, 8 + {headroom}
    test rdx, rdx
    cmovz rdx, rcx
    movzx eax, word ptr [rbx + FRAME_ARGUMENT_BYTES]
    lea rcx, [rbx + rax + FRAME_SIZE]
    sub rdx, rcx
    and rdx, -{argument_alignment}
    lea rsp, [rbx + rdx + FRAME_SIZE]

    // Copies downwards. What is too much comes from this frame, and lands in the red zone.
.Lcopy\@:
    .irp n, 0, 1, 2, 3
    movups xmm8, [rcx - 16 * \n - 16]
    movups [rcx + rdx - 16 * \n - 16], xmm8
    .endr
    sub rcx, 64
    sub eax, 64
    ja .Lcopy\@
    movsxd rax, dword ptr [r11]
    add r11, rax
    mov rax, [rbx + FRAME_RAX]
    mov rcx, [rbx + FRAME_RCX]
    mov rdx, r10
    notrack call r11

    xor r11d, r11d              // the default state
    cmp fs:[{local} + {pending_exception}], r11
    jne polytope_change_back
    mov r8, rax
    mov r9, rdx
    CLEAR_X87
    .irp n, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
    xorps xmm\n, xmm\n
    .endr
    notrack call qword ptr [rip + {scrubbers}]
    .irp register, ecx, esi, r10d
    xor \register, \register
    .endr
    mov rsp, rbx
    .cfi_def_cfa_register rsp
    POP_LINK rdi, rax
    LOWER
    mov rax, r8
    mov rdx, r9
    LOAD rbx, FRAME_RBX
    .cfi_restore rbx
    lea rsp, [rsp + FRAME_RETURN]
    .cfi_def_cfa_offset 8
    ret
    .cfi_restore_state

.Lother_caller\@:
    mov rax, [rsp + FRAME_RAX - FRAME_RETURN]
    mov rdx, r10
    mov rcx, [rsp + FRAME_RCX - FRAME_RETURN]
    jmp polytope_enter_keys
    .cfi_endproc
.endm

    .irp partition, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13
    LIBRARY_GATE \partition
    PRIVATE_LIBRARY_GATE \partition
    .endr

.popsection

// Each gate's distance from this table.
.pushsection .rodata.polytope_gate, "a", @progbits
    .balign 4
    .globl polytope_library_gates
    .hidden polytope_library_gates
polytope_library_gates:
    .irp partition, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13
    .long polytope_library_gate_\partition - polytope_library_gates
    .long polytope_private_library_gate_\partition - polytope_library_gates
    .endr
.popsection
